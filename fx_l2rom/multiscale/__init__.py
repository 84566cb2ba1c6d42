"""The generalized multiscale finite element method."""
