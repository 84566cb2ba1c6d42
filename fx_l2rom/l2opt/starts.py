"""Starting models that are sums of fractions, chosen for the samples.

A diagonal system is a sum of fractions c / (1 + a·ξ(μ)), where ξ holds the θ of A mapped to
[−1, 1]. With ‖a‖₁ < 1 no denominator vanishes, and the c follow from linear least squares. So we
pick many such fractions from a fixed dictionary, greedily, and project their sum to the order
wanted, as POD does with a full model. The result is positive definite over the whole domain.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.l2opt.objective import Array, Objective, Terms, outer_rows
from fx_l2rom.l2opt.ranges import Ranges

_MOST_SAMPLES = 600
_DIRECTIONS = 300
_STRENGTHS = 1 - np.array([0.7, 0.4, 0.2, 0.1, 0.05, 0.02, 5e-3, 1e-3, 1e-4, 1e-5, 1e-6])
_RIDGE = 1e-3
_SWEEPS = 2
_STEEPEST = 40.0  # the factor by which a fraction may rise without a sample on the way


class Dictionary:
    """Fractions that are safe on the domain."""

    def __init__(self, objective: Objective, ranges: Ranges) -> None:
        count = len(objective.values)
        if count > _MOST_SAMPLES:
            chosen = np.random.default_rng(0).choice(count, _MOST_SAMPLES, replace=False)
            objective = objective.subset(np.sort(chosen))
        self._objective, thetas = objective, objective.thetas
        self._denominators, self._steepness = _denominators(thetas.a, ranges)
        self._states = thetas.b[:, :1] / (thetas.a @ self._denominators.T)
        columns = objective.roots * thetas.c[:, :1] * self._states
        self._columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        left, values, _ = np.linalg.svd(objective.roots * objective.values, full_matrices=False)
        self._target = left[:, :20] * values[:20]

    def start(self, order: int, fractions: int) -> Terms:
        """Return the projection to `order` of a sum of so many `fractions`."""
        allowed = self._steepness <= _STEEPEST
        chosen: list[int] = []
        for _ in range(fractions):
            chosen.append(self._best_beside(chosen, allowed))
        for _ in range(_SWEEPS * fractions):
            chosen = [*chosen[1:], self._best_beside(chosen[1:], allowed)]

        objective, thetas = self._objective, self._objective.thetas
        design = objective.roots * outer_rows(thetas.c, self._states[:, chosen])
        sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        gram = (design / sizes).T @ (design / sizes) + _RIDGE**2 * np.eye(len(sizes))
        c = np.linalg.solve(gram, (design / sizes).T @ (objective.roots * objective.values))
        c = (c / sizes[:, None]).reshape(thetas.c.shape[1], fractions, -1).mT

        # B and C share each numerator, so that one basis serves the states and their duals.
        shares = np.sqrt(np.linalg.norm(c, axis=(0, 1)))
        shares = np.maximum(shares, 1e-4 * shares.max()) if shares.any() else np.ones(fractions)
        states = objective.roots * self._states[:, chosen] * shares
        basis = np.linalg.eigh(states.T @ states)[1][:, -order:]
        b = np.zeros((thetas.b.shape[1], order, 1))
        b[0, :, 0] = shares @ basis
        a = basis.T @ (self._denominators[chosen].T[:, :, None] * basis)
        return Terms(a, b, c / shares @ basis)

    def _best_beside(self, chosen: list[int], allowed: NDArray[np.bool_]) -> int:
        """Return the fraction that explains most of what the `chosen` ones leave."""
        basis = np.linalg.qr(self._columns[:, chosen])[0]
        residual = self._target - basis @ (basis.T @ self._target)
        novelty = np.sqrt(np.maximum(1 - ((basis.T @ self._columns) ** 2).sum(axis=0), 0.0))
        gains = np.linalg.norm(residual.T @ self._columns, axis=0) / (novelty + _RIDGE)
        gains[chosen] = -1.0
        return int(np.argmax(np.where(allowed, gains, -2.0)))


def _denominators(seen: Array, ranges: Ranges) -> tuple[Array, Array]:
    """Return positive combinations of θ (fractions, Q), and their largest jumps between samples."""
    base, mapping = ranges.base, ranges.mapping
    count = mapping.shape[1]
    if 3**count <= _DIRECTIONS:
        signs = np.array(list(product((-1.0, 0.0, 1.0), repeat=count)))
    else:
        random = np.random.default_rng(0)
        signs = random.choice((-1.0, 1.0), (_DIRECTIONS // 2, count))
        signs *= random.random(signs.shape) < random.random((len(signs), 1))
    directions = np.vstack([np.eye(count), np.ones(count), signs[signs.any(axis=1)]])
    directions /= np.maximum(np.abs(directions).sum(axis=1, keepdims=True), 1e-300)
    directions = np.unique(np.vstack([directions, -directions]), axis=0)
    slopes = np.vstack([np.zeros(count), *(strength * directions for strength in _STRENGTHS)])

    values = 1 + (seen @ mapping / (seen @ base)[:, None]) @ slopes.T
    values = np.sort(np.vstack([values, 1 - np.abs(slopes).sum(axis=1)]), axis=0)
    return base + slopes @ mapping.T, (values[1:] / values[:-1]).max(axis=0)
