"""Positive weights ω that solve A ω ≈ b, for a matrix that is known by AᵀA."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fx_l2rom.distributed.algebra import Array

_ROUNDS = 10  # hardly a weight turns negative after so many
_RIDGE = 1e-14  # of the trace: what rounding leaves of a Gram matrix


def positive_weights(gram: Array, moments: Array, prior: Array) -> Array:
    """Return ω ≥ 0, most of it zero, for `gram` = AᵀA and `moments` = Aᵀb.

    Each round takes the least-squares solution that is least in Σ ω² / (the last round's ω), and
    cuts off its negative part. Unlike Lawson and Hanson's method this takes a few factorisations,
    and is continuous in the data, so that rounding does not choose another rule.
    """
    weights = prior.copy()
    for _ in range(_ROUNDS):
        kept = np.flatnonzero(weights > 0)
        roots = np.sqrt(weights[kept])
        matrix = gram[np.ix_(kept, kept)] * roots * roots[:, None]
        if not matrix.any():
            break
        matrix[np.diag_indices(len(kept))] += _RIDGE * np.trace(matrix)
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        weights[kept] = np.maximum(roots * cho_solve(factor, roots * moments[kept]), 0.0)
    return weights if weights.any() else prior
