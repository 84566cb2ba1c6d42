"""L²-optimal fits of separable models to samples, with NumPy and SciPy alone."""
