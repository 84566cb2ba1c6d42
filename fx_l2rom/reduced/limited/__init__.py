"""Bounds and sparsity: the active-set method, and the reduced problem that it solves online."""
