"""The successive constraint method: how far Σ θ_q(μ) A_q can be from its value X at the centre."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Affine

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Enclosure:
    """Gives lower(μ) X ≤ Σ θ_q(μ) A_q ≤ upper(μ) X.

    Write θ = t anchor + rest, for any t ≥ 0. The sum is then at least t value + Σ min(rest_q
    spectra_q). The best t is 0 or one of the ratios θ_q / anchor_q; for positive terms the smallest
    ratio is the min-θ bound.
    """

    spectra: Affine  # the θ, and the range of each term's Rayleigh quotient in X; terms (Q, 2)
    anchors: Array  # (k, Q): values of the θ, the first of them those of X
    values: Array  # (k,): lower bounds at the anchors

    def __post_init__(self) -> None:
        shape = (len(self.values), len(self.spectra.thetas))
        if self.spectra.shape != (2,) or self.values.ndim != 1 or self.anchors.shape != shape:
            raise ValueError(
                f"spectra, anchors and values must have shapes (Q, 2), (k, Q) and (k,), not "
                f"{self.spectra.terms.shape}, {self.anchors.shape} and {self.values.shape}"
            )
        if not all(np.isfinite(x).all() for x in (self.spectra.terms, self.anchors, self.values)):
            raise ValueError("spectra, anchors and values must be finite")

    def lower(self, points: Array) -> Array:
        """Return the lower bound at `points` (n, d), shape (n,)."""
        thetas = self.spectra.coefficients(points)
        return _best(thetas, self.spectra.terms, self.anchors, self.values)

    def upper(self, points: Array) -> Array:
        """Return the upper bound at `points` (n, d), shape (n,)."""
        thetas = self.spectra.coefficients(points)
        return -_best(thetas, -self.spectra.terms, self.anchors[:1], -self.values[:1])


def _best(thetas: Array, spectra: Array, anchors: Array, values: Array) -> Array:
    def enclosed(rest: Array) -> Array:
        return np.minimum(rest * spectra[:, 0], rest * spectra[:, 1]).sum(axis=1)

    best = enclosed(thetas)
    for anchor, value in zip(anchors, values, strict=True):
        for q in np.flatnonzero(anchor):
            t = np.maximum(thetas[:, q] / anchor[q], 0.0)
            best = np.maximum(best, t * value + enclosed(thetas - t[:, None] * anchor))
    return best
