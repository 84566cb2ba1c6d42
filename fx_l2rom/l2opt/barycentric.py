"""Starts for one parameter, by the AAA algorithm of Nakatsukasa, Sète and Trefethen.

With nodes z_j among the samples, and weights w that make the linearised error least,

    ŷ(s) = Σ c_j x_j(s),      x_j(s) = 1 / ((s − z_j) d(s)),      d(s) = w₀ + Σ w_j / (s − z_j).

The x_j are the states of a system that is affine in s. SciPy's AAA will not do here, since we need
every degree, several outputs with common poles, and w₀, which saves a strictly proper function a
state.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.linalg import eigvals, null_space

from fx_l2rom.l2opt.objective import Array, Objective, Terms

EXACT = np.finfo(float).eps ** 0.75  # of the largest value, as in SciPy
MOST_NODES = 100
_MOST_ROWS, _MOST_OUTPUTS = 2000, 8
_STEPS, _TRIALS, _DAMPING, _STALL = 40, 8, 1.0, 1e-3
_SUDDEN = 1e-6  # a fall of the error that no mere convergence gives
_ROUNDS = 2  # of refining, and removing the poles that it brought
_HUGE = 1e100
_ON_THE_LINE = 1e-9  # of the distance to the nearest node: rounding splits a double pole so far


@dataclass(frozen=True, eq=False)
class Barycentric:
    """`weights` are (w₀, w); `error` is the largest at the samples, over the largest value."""

    nodes: Array
    weights: Array
    error: float

    def matrices(self, objective: Objective, line: Array) -> Terms:
        """Return the system for (1, s) = θ `line`. The c_j are fitted to the samples."""
        a = np.tensordot(line, _pencil(self.nodes, self.weights), 1)
        b = np.eye(len(self.nodes))[None, :, :1]
        c = np.zeros((1, objective.values.shape[1], len(self.nodes)))
        return objective.with_best_outputs(Terms(a, b, c), ridge=0.0)

    def without_poles(self, ends: Array) -> Barycentric:
        """Move the poles between these `ends` of s to infinity."""
        weights = self.weights
        for pole in self.poles_within(ends):
            gaps = self.nodes - pole
            weights = np.r_[0.0, weights[1:] / np.where(gaps == 0, np.inf, gaps)]
            weights /= np.abs(weights).max() or 1.0
        return replace(self, weights=weights.real)

    def refined(self, objective: Objective, line: Array) -> Barycentric:
        """Make the true error least, by variable projection; AAA's interpolates the noise.

        This takes a time in proportion to the order for each sample, where the matrices take its
        cube.
        """
        places, values, roots = _rows(objective, line)
        gaps = np.column_stack([np.ones(len(places)), places[:, None] - self.nodes])
        # Each row is multiplied by its least gap, which leaves it finite at a node.
        nearest = np.abs(gaps[:, 1:]).min(axis=1, keepdims=True)
        cauchy = np.divide(nearest, gaps, out=np.ones(gaps.shape), where=gaps != 0)

        def state(weights: Array) -> tuple[float, Array, Array, Array]:
            with np.errstate(all="ignore"):
                states = cauchy / (cauchy @ weights)[:, None]
            states[~(np.abs(states) < _HUGE)] = 0.0  # at a pole
            basis = np.linalg.qr(roots * states[:, 1:])[0]
            fitted = basis @ (basis.T @ (roots * values))
            return float(np.linalg.norm(fitted - roots * values)), states, basis, fitted

        weights, here, damping = self.weights, state(self.weights), _DAMPING
        for _ in range(_STEPS):
            error, states, basis, fitted = here
            slopes = fitted.T[:, :, None] * states
            slopes = (slopes - basis @ (basis.T @ slopes)).reshape(-1, len(weights))
            sizes = np.linalg.norm(roots * states, axis=0).clip(1 / _HUGE)
            left, singular, right = np.linalg.svd(slopes / sizes, full_matrices=False)
            pull = (fitted - roots * values).T.ravel() @ left
            for _ in range(_TRIALS):
                trial = (
                    weights
                    + (singular * pull / (singular**2 + (damping * error) ** 2 + 1e-300))
                    @ right
                    / sizes
                )
                if (there := state(trial))[0] < error:
                    break
                damping *= 5
            else:
                break
            weights, here, damping = trial, there, damping / 3
            if there[0] > (1 - _STALL) * error and damping < _DAMPING:
                break
        return replace(self, weights=weights)

    def poles_within(self, ends: Array) -> Array:
        constant, slope = _pencil(self.nodes, self.weights)
        poles = eigvals(constant, -slope)
        poles = poles[np.isfinite(poles)]
        gaps = np.abs(poles[:, None] - self.nodes).min(axis=1)
        return poles[np.abs(poles - np.clip(poles.real, *ends)) <= _ON_THE_LINE * gaps]


class Degrees:
    """The approximations of some samples, for (1, s) = θ `line` and s between the `ends`."""

    def __init__(self, objective: Objective, line: Array, ends: Array) -> None:
        self._objective, self._line, self._ends = objective, line, ends
        self._rest = _greedy(objective, line)
        self._known: list[list[Barycentric]] = []

    @cached_property
    def interpolant(self) -> Barycentric:
        """AAA's result, unless w₀ makes one exact all at once, or without the poles that it has."""
        self._reach(MOST_NODES)
        last = self._known[-1][0]
        for plain, proper in self._known[-2:]:
            is_safer = len(proper.poles_within(self._ends)) < len(last.poles_within(self._ends))
            if proper.error <= EXACT and (is_safer or _SUDDEN * plain.error > EXACT):
                return proper
        return last

    def interpolating(self, order: int | None = None) -> Terms:
        """Return the interpolant, without poles. Idle states fill it up to the `order`."""
        return self._matrices(self.interpolant.without_poles(self._ends), order)

    def best(self, order: int) -> Terms:
        """Return the least-squares fit of an order, without poles."""
        self._reach(order)
        objective, ends, line = self._objective, self._ends, self._line
        found = self._known[min(order, len(self._known)) - 1][1].without_poles(ends)
        for _ in range(_ROUNDS):
            refined = found.refined(objective, line)
            if (found := refined.without_poles(ends)).weights[0] == refined.weights[0]:
                break
        return self._matrices(found, order)

    def _reach(self, order: int) -> None:
        self._known += islice(self._rest, max(order - len(self._known), 0))

    def _matrices(self, found: Barycentric, order: int | None) -> Terms:
        a, b, c = found.matrices(self._objective, self._line)
        size, none = len(found.nodes), (0, 0)
        idle = 0, (order or size) - size
        a = np.pad(a, (none, idle, idle))
        a[:, size:, size:] = self._line[:, :1, None] * np.eye(idle[1])
        return Terms(a, np.pad(b, (none, idle, none)), np.pad(c, (none, none, idle)))


def _greedy(objective: Objective, line: Array) -> Iterator[list[Barycentric]]:
    """Yield for 1, 2, … nodes the approximation with w₀ = 0, and then the one with any w₀."""
    places, values, _ = _rows(objective, line)
    places, kept = np.unique(places, return_index=True)
    values = values[kept] / (np.abs(values).max() or 1.0)
    misses = np.abs(values - values.mean(axis=0)).max(axis=1)
    chosen: list[int] = []
    while len(chosen) < min(MOST_NODES, len(places)):
        misses[chosen] = -1.0
        chosen.append(int(misses.argmax()))
        rest, nodes = np.delete(np.arange(len(places)), chosen), places[chosen]
        cauchy = np.column_stack([np.ones(len(rest)), 1 / (places[rest, None] - nodes)])
        at_nodes = np.vstack([0 * values[0], values[chosen]])
        loewner = ((values[rest, :, None] - at_nodes.T) * cauchy[:, None]).reshape(
            -1, len(at_nodes)
        )
        triangle, found = np.linalg.qr(np.vstack([loewner, 0 * at_nodes.T]), mode="r"), []
        for first in (0, 1):
            # Where too few samples are left to settle the weights, choose among them as SciPy does.
            is_open = 0 < len(loewner) < len(at_nodes) - first
            settled = (
                null_space(loewner[:, first:]).sum(axis=1)
                if is_open
                else _null_vector(triangle[:, first:])
            )
            weights = np.r_[[0.0] * first, settled]
            with np.errstate(all="ignore"):
                own = cauchy * weights @ at_nodes / (cauchy @ weights)[:, None] - values[rest]
            misses[rest] = np.nan_to_num(np.abs(own).max(axis=1), nan=1.0)
            found.append(Barycentric(nodes, weights, misses[rest].max(initial=0.0)))
        yield found[::-1]
        if found[-1].error <= EXACT:
            return


def _rows(objective: Objective, line: Array) -> tuple[Array, Array, Array]:
    """Return s, the outputs or their leading modes, and √w, at no more samples than poles need."""
    places, values = objective.thetas.a @ line[:, 1], objective.values
    kept = np.argsort(places)[
        np.linspace(0, len(places) - 1, min(len(places), _MOST_ROWS)).round().astype(int)
    ]
    if values.shape[1] > _MOST_OUTPUTS:
        values = values @ np.linalg.svd(values[kept], full_matrices=False)[2][:_MOST_OUTPUTS].T
    return places[kept], values[kept], objective.roots[kept]


def _null_vector(matrix: Array) -> Array:
    """Return the vector that the matrix shrinks most; of several, one with no zero entry."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1.0
    _, values, axes = np.linalg.svd(matrix / sizes)
    return axes[min(np.count_nonzero(values), len(axes) - 1) :].sum(axis=0) / sizes


def _pencil(nodes: Array, weights: Array) -> Array:
    """Return A₀ and A₁. Row 0 says Σ w_j x_j + w₀ / d = 1, and row j that (s − z_j) x_j = 1 / d."""
    slope = np.eye(len(nodes))
    slope[:, 0] = np.r_[weights[0], -np.ones(len(nodes) - 1)]
    constant = -slope * nodes
    constant[0] += weights[1:]
    return np.array([constant, slope])
