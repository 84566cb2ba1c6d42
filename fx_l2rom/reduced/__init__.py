"""The separable reduced model, its fast evaluation and its file."""
