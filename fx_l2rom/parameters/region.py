"""The part of an unbounded domain that models are trained and checked on.

Each unbounded end is cut where one draw in a million lies beyond it. The corners of that box would
be far less likely still, so the parameters that are unbounded or correlated must also lie in a
ball: that of their independent normal scores, which two draws in a million leave.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.distributions import TAIL, Distribution, Normal, from_scores, scores

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Ball:
    """The parameters in `columns` have the scores `root` z, for independent normal z."""

    columns: list[int]
    distributions: list[Distribution]
    root: Array

    @cached_property
    def radius(self) -> float:
        from scipy.special import chdtri

        return float(np.sqrt(chdtri(len(self.columns), 2 * TAIL)))

    def scores(self, points: Array) -> Array:
        """Return z for `points` (n, d), shape (n, columns)."""
        means, deviations, others = self._normal
        own = ((points[:, self.columns] - means) / deviations).T
        for k in others:
            own[k] = scores(self.distributions[k], points[:, self.columns[k]])
        # A value outside a support has an infinite score, and would give NaN below.
        return np.linalg.solve(self.root, np.clip(own, -1e3, 1e3)).T

    def placed(self, points: Array, independent: Array) -> Array:
        """Return `points` with the values that have these `independent` scores."""
        points, mixed = points.copy(), self.root @ independent.T
        for column, each, own in zip(self.columns, self.distributions, mixed, strict=True):
            points[:, column] = from_scores(each, own)
        return points

    def distances(self, points: Array) -> Array:
        """Return ‖z‖, the distance from the medians in standard deviations."""
        return np.linalg.norm(self.scores(points), axis=1)

    @cached_property
    def _normal(self) -> tuple[Array, Array, list[int]]:
        """The moments of the normal parameters, which a field has dozens of, and the others."""
        laws = self.distributions
        moments = np.array([(x.mean, x.std) if isinstance(x, Normal) else (0, 1) for x in laws])
        others = [k for k, law in enumerate(laws) if not isinstance(law, Normal)]
        return moments[:, 0], moments[:, 1], others
