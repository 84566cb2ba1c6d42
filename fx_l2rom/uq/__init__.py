"""Statistics of a model's outputs."""
