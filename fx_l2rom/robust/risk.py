"""The mean and the conditional value at risk of the samples' costs J, as a choice of weights.

    CVaR = max Σ q_k J_k   over   0 ≤ q ≤ w / (1 − level),   Σ q = 1.

At level 0 that leaves only q = w, and so the mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array

_GAP = 1e-13  # of the costs' spread, at which the interior-point method ends
_STEADY = 1e-10  # of the curvature: a proximal term that keeps its equations solvable
_MOST_STEPS = 80  # it takes 10 to 25
_SNAP = 1e-8  # of its cap: a weight this near to an end is at it


@dataclass(frozen=True, eq=False)
class Risk:
    """Samples with positive `weights` w that sum to 1, and a `level` in [0, 1)."""

    weights: Array
    level: float

    @property
    def caps(self) -> Array:
        return self.weights / (1 - self.level)

    def __call__(self, costs: Array) -> float:
        order = np.argsort(-costs, kind="stable")
        return float(np.diff(np.minimum(np.cumsum(self.caps[order]), 1), prepend=0) @ costs[order])

    def ascent(self, weights: Array, costs: Array, root: Array) -> Array:
        """Return the q that maximises q·costs − ½‖rootᵀ(q − weights)‖².

        This is Mehrotra's interior-point method in x = q / caps. Its matrix is diagonal but for the
        few columns of `root`, so a step takes a time in proportion to the number of samples.
        """
        caps, spread = self.caps, max(np.ptp(costs), np.vecdot(root, root).max()) or 1.0
        costs, root = (costs - costs.max()) / spread, root / np.sqrt(spread)
        columns, own = np.column_stack([root, np.ones(len(caps))]), np.eye(root.shape[1] + 1)
        own[-1, -1] = 0.0
        # The rows of `slack` are x and 1 − x, and those of `duals` their multipliers.
        slack, duals = (
            np.outer([1 - self.level, self.level], columns[:, -1]),
            np.ones((2, len(caps))),
        )
        threshold, signs = 0.0, np.array([[1.0], [-1.0]])
        for _ in range(_MOST_STEPS):
            if (gap := (slack * duals).sum(axis=0) @ caps) < _GAP:
                break
            slope = costs - root @ (root.T @ (caps * slack[0] - weights)) - threshold
            inverse = 1 / ((duals / slack).sum(axis=0) + _STEADY)
            matrix = own + columns.T @ ((caps * inverse)[:, None] * columns)
            targets = np.zeros(slack.shape)
            for is_last in (False, True):
                right = slope + (signs * targets / slack).sum(axis=0)
                small = columns.T @ (caps * inverse * right)
                small[-1] -= 1 - caps @ slack[0]
                small = np.linalg.solve(matrix, small)
                move = signs * inverse * (right - columns @ small)
                change = (targets - duals * move) / slack - duals
                shrinking = -np.minimum(move / slack, change / duals).min()
                length = 1 / max(shrinking / 0.995, 1.0)
                if not is_last:
                    ahead = ((slack + length * move) * (duals + length * change)).sum(axis=0) @ caps
                    targets = (ahead / gap) ** 3 * gap / (
                        2 * caps.sum()
                    ) - move * change * length**2
            slack, duals = slack + length * move, duals + length * change
            threshold += length * small[-1]
        found = caps * np.select([slack[0] < _SNAP, slack[1] < _SNAP], [0.0, 1.0], slack[0])
        return found / found.sum()
