"""The range of the θ of A over the domain, and random starts that have no pole there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fx_l2rom.l2opt.objective import Array, Objective, Terms

_RIDGE = 1e-3
_FLOOR = 1e-4  # a term grows readily where the samples need it, but seldom shrinks
_RATE = 1.5  # about half a wave over the domain
_MARGIN = 0.05  # of a range: it keeps a corner without samples from becoming singular


@dataclass(frozen=True, eq=False)
class Ranges:
    """θ·`base` is positive, and each entry of ξ = θ `mapping` / θ·`base` fills [−1, 1]."""

    base: Array
    mapping: Array
    margins: Array  # how far below its range each θ / θ·base is zero, in widths of that range

    @classmethod
    def of(cls, probes: Array) -> Ranges:
        """Find them from the θ at `probes` (k, Q), which cover the domain."""
        base = _positive_combination(probes)
        ratios = probes / (probes @ base)[:, None]
        low, high = ratios.min(axis=0), ratios.max(axis=0)
        varying = high - low > 1e-12 * np.abs(ratios).max(axis=0)
        mapping = (2 * np.eye(len(base)) - np.outer(base, low + high))[:, varying]
        widths = (high - low)[varying]
        return cls(base, mapping / widths, low[varying] / widths)

    def falling(self, objective: Objective) -> Array:
        """Return for each ξ the sign with which it rises as the outputs fall."""
        scale = objective.thetas.a @ self.base
        xi = objective.thetas.a @ self.mapping / scale[:, None]
        sizes = np.linalg.norm(objective.values, axis=1) * scale
        ranks = np.searchsorted(np.sort(sizes), sizes)
        return np.where((ranks - ranks.mean()) @ (xi - xi.mean(axis=0)) > 0, -1.0, 1.0)

    def cone(self, signs: Array | float) -> Array:
        """Return functions φ = θ cone ≥ 0: the base, and each 1 ± ξ, with these `signs`.

        Each φ vanishes a little outside the domain, and for a conductivity where that does.
        """
        margins = np.where(
            (signs > 0) & (self.margins > 0), np.minimum(self.margins, _MARGIN), _MARGIN
        )
        rising = (self.base[:, None] + signs * self.mapping) / 2 + np.outer(self.base, margins)
        return np.column_stack([self.base, rising[:, : len(self.base) - 1]])


def definite_start(objective: Objective, cone: Array, order: int, seed: int) -> Terms:
    """Return a model like a diffusion problem's, whose constant term is nearly zero."""
    random = np.random.default_rng(seed)
    return _completed(objective, _definite(cone, order, random), random.normal(size=order))


def bordered_start(objective: Objective, cone: Array, order: int, seed: int) -> Terms:
    """Return the like for a flow that a prescribed value drives, whose flux is the last state.

    A = [[K, e], [eᵀ, 0]] and B = (0, 1), so the other states do not change if K is scaled.
    """
    random = np.random.default_rng(seed)
    a = np.pad(_definite(cone, order - 1, random), ((0, 0), (0, 1), (0, 1)))
    a[:, -1, :-1] = a[:, :-1, -1] = np.outer(cone[:, 0], random.normal(size=order - 1))
    return _completed(objective, a, np.eye(order)[-1])


def _definite(cone: Array, order: int, random: np.random.Generator) -> Array:
    factors = random.normal(size=(cone.shape[1], order, order)) / np.sqrt(order)
    # A part of the domain acts on a part of the states, so each term starts with a low rank.
    factors *= 0.5 ** (np.arange(order) * cone.shape[1] / order)
    squares = factors @ factors.mT
    squares[0] = _FLOOR * (squares[0] + np.eye(order))
    return np.tensordot(cone, squares, 1)


def turning_start(objective: Objective, ranges: Ranges, order: int, seed: int) -> Terms:
    """Return a model with A = 1 + Σ ξ_j S_j. Its S_j are skew, so its outputs oscillate."""
    random = np.random.default_rng(seed)
    skew = random.normal(size=(ranges.mapping.shape[1], order, order)) * _RATE / np.sqrt(2 * order)
    a = ranges.base[:, None, None] * np.eye(order) + np.tensordot(ranges.mapping, skew - skew.mT, 1)
    return _completed(objective, a, random.normal(size=order))


def _completed(objective: Objective, a: Array, load: Array) -> Terms:
    thetas, order = objective.thetas, a.shape[1]
    b = np.zeros((thetas.b.shape[1], order, 1))
    b[0, :, 0] = load
    c = np.zeros((thetas.c.shape[1], objective.values.shape[1], order))
    return objective.with_best_outputs(Terms(a, b, c), _RIDGE)


def _positive_combination(thetas: Array) -> Array:
    """Return the g for which θ·g is nearest to the constant 1, in the largest difference."""
    sizes = np.maximum(np.abs(thetas).max(axis=0), 1e-300)
    constant = np.flatnonzero((np.ptp(thetas, axis=0) == 0) & (thetas[0] != 0))
    if len(constant):
        return np.eye(len(sizes))[constant[0]] / thetas[0, constant[0]]
    from scipy.optimize import linprog

    ones = np.ones((len(thetas), 1))
    limits = np.block([[thetas / sizes, -ones], [-thetas / sizes, -ones]])
    costs = np.eye(len(sizes) + 1)[-1]
    best = linprog(costs, limits, np.vstack([ones, -ones]), bounds=(None, None))
    if not (best.success and (thetas / sizes @ best.x[:-1]).min() > 0):
        raise ValueError("no combination of a_thetas is positive on the whole domain; include 1")
    return best.x[:-1] / sizes
