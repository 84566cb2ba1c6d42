"""Named parameters, their distributions, and the scalar functions θ(μ) as data."""
