"""One control for all values of the parameters."""
