"""Solutions at many μ from one subspace and few factors.

Solve the projected system at all the points, apply one factor to the residuals of the worst as a
block, add the results to the subspace, and repeat. The factor is of PRESB's H = M + c K at a μ
nearby, so that H⁻¹ r has the size of the error. For random vectors ω of unit variance, ωᵀH⁻¹r has
the variance ‖H⁻¹r‖². A few probes H⁻ᵀω thus measure every point's error without a solve of its own.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array, diagonal, norm
from fx_l2rom.distributed.dofs import Index, noise
from fx_l2rom.distributed.inverse import ConvergenceError, Inverse
from fx_l2rom.optimality.presb import Presb, ratio
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.optimality.saddle import Solver
from fx_l2rom.optimality.subspace import Subspace
from fx_l2rom.optimality.system import OptimalitySystem, Triple
from fx_l2rom.parameters.covering import far_apart

_PROBES = 8  # they underrate an error tenfold once in ten million times
_ROUGH_PROBES = 4  # of a guide, whose results the caller checks
_NEAR = 8.0  # the ratio of θ up to which a factor measures errors, which are multiplied by it
_SCOUTS = (2, 8)  # points that enrich at once, two a parameter: more would repeat each other
_FEWEST = 3  # points for which a factor's block iteration beats GMRES
_FEW_VECTORS = 48  # which leave GMRES three iterations for one parameter
_PATIENCE = 6  # rounds in which each enriching point's error must fall tenfold
_ABOVE_ROUNDING = 1e-7  # an accuracy that rounding leaves alone, up to a contrast of 1e7
_ROUNDING = 1e-15  # of a residual's entry, against its diagonal term: some ten roundings


@dataclass(eq=False)
class _Gauge:
    """An inverse that the subspace's probes belong to."""

    inverse: Inverse
    coefficients: Array | None  # of its H; None for a guide, which is like K
    floor: float | None = None  # the relative error that rounding feigns

    @property
    def probes(self) -> int:
        return _ROUGH_PROBES if self.coefficients is None else _PROBES


class Sweep:
    """Solves to a relative accuracy, with `solver` wherever a subspace is of no use.

    `keys` number the state's entries. A `guide` is the inverse of a symmetric matrix like K. It
    stands in for H as long as the errors fall, which saves a factor. Since it measures them only
    roughly, the caller must check the result in another way. For a system that `is_small`, a large
    subspace costs more than its solves, so a small one only gives each solve its start.
    """

    def __init__(
        self,
        system: OptimalitySystem,
        solver: Solver,
        keys: Index,
        guide: Inverse | None = None,
        *,
        is_small: bool = False,
    ) -> None:
        self._system, self._solver, self._keys, self._guide = system, solver, keys, guide
        presb, self._subspace = solver.presb, None
        if presb is not None and (terms := presb.schur.terms()):
            self._subspace = Subspace(system, terms, presb.schur.affine_load())
        self._gauge: _Gauge | None = None
        self._is_small = is_small

    @property
    def is_cheap(self) -> bool:
        """Tell whether many points cost little more than one."""
        presb = self._solver.presb
        has_factor = presb is not None and presb.has_factor
        return self._subspace is not None and has_factor and not self._is_small

    @property
    def is_inexact(self) -> bool:
        """Tell whether the accuracy that is asked for makes a difference."""
        return self._solver.presb is not None

    def learn(self, solutions: list[Triple]) -> None:
        """Take in solutions, or approximations of them."""
        if self._subspace is not None and solutions:
            columns = np.array([part for solution in solutions for part in solution[1:]]).T
            self._subspace.keep(self._subspace.extend(columns))

    def solve(self, points: Array, accuracy: float = ACCURACY) -> list[Triple]:
        """Return this rank's entries of the solution at each point."""
        found: dict[int, Triple] = {}
        convex = [k for k, point in enumerate(points) if self._solver.is_convex(point)]
        if self.is_cheap and convex and (presb := self._solver.presb):
            # The solver meets the same fault below, and knows what to do about it.
            with suppress(ConvergenceError):
                self._together(presb, points, convex, accuracy, found)
        for k, point in enumerate(points):
            if k not in found:
                found[k] = (
                    self._alone(point, accuracy) if k in convex else self._solver.solve(point)
                )
        return [found[k] for k in range(len(points))]

    def _together(
        self,
        presb: Presb,
        points: Array,
        pending: list[int],
        accuracy: float,
        found: dict[int, Triple],
    ) -> None:
        """Serve each point by the guide, or by a factor that is near it and enough others."""
        if self._guide is not None:
            found |= self._iterate(
                presb, self._gauged(self._guide, None), points, pending, accuracy
            )
            pending = [k for k in pending if k not in found]
            self._guide = None if pending else self._guide
        coefficients = {k: presb.coefficients(points[k]) for k in pending}

        def near(centre: Array | None) -> list[int]:
            return [k for k in pending if ratio(coefficients[k], centre) <= _NEAR]

        while pending:
            if not (group := near(presb.factored)):
                groups = [near(coefficients[k]) for k in pending]
                # Points come in ascending order, so the last of the best serves later ones too.
                best = len(groups) - 1 - int(np.argmax([len(each) for each in groups][::-1]))
                if len(group := groups[best]) < _FEWEST:
                    return
                presb.factor(points[pending[best]])
            if not presb.is_trusted:
                return
            gauge = self._gauged(presb.inner, presb.factored)
            found |= self._iterate(presb, gauge, points, group, accuracy)
            pending = [k for k in pending if k not in group]

    def _gauged(self, inverse: Inverse, coefficients: Array | None) -> _Gauge:
        gauge = self._gauge
        if gauge is None or gauge.inverse is not inverse or gauge.coefficients is not coefficients:
            assert self._subspace is not None
            gauge, self._gauge = _Gauge(inverse, coefficients), None
            random = np.array([3**0.5 * noise(self._keys, seed) for seed in range(gauge.probes)]).T
            self._subspace.probe(np.hstack(self._inverted(gauge, random)))
        self._gauge = gauge
        return gauge

    def _inverted(self, gauge: _Gauge, columns: Array) -> list[Array]:
        """Return H⁻¹ and H⁻ᵀ applied to `columns`, or just one if they are the same."""
        sides = [False] if self._is_symmetric(gauge) else [False, True]
        return [gauge.inverse(columns, transpose=side) for side in sides]

    def _is_symmetric(self, gauge: _Gauge) -> bool:
        return gauge.coefficients is None or self._system.structure.is_symmetric

    def _iterate(
        self, presb: Presb, gauge: _Gauge, points: Array, group: list[int], accuracy: float
    ) -> dict[int, Triple]:
        """Return the solutions at the points of `group`, or at those that converge in good time."""
        subspace, points = self._subspace, points[group]
        assert subspace is not None
        balances, ratios = presb.balances(points), np.ones(len(points))
        if gauge.coefficients is not None:
            ratios = np.array([ratio(presb.coefficients(p), gauge.coefficients) for p in points])
        found, history, count = {}, [], np.clip(2 * points.shape[1], *_SCOUTS)
        active = np.arange(len(points))
        while True:
            coordinates, seen = subspace.solve(points[active], balances[active])
            excess = _excess(gauge, coordinates, seen, balances[active], ratios[active], accuracy)
            is_done = excess <= 1
            done = coordinates[:, :, is_done]
            subspace.keep(np.hstack(list(done)))
            for k, state, adjoint in zip(
                active[is_done], *(c.T for c in subspace.columns(done)), strict=True
            ):
                found[group[k]] = Triple(presb.schur.control(points[k], adjoint), state, adjoint)
            active, coordinates, excess = (
                active[~is_done],
                coordinates[:, :, ~is_done],
                excess[~is_done],
            )
            history.append(np.log(excess).sum())
            is_slow = len(history) > _PATIENCE and not history[-1] < history[
                -1 - _PATIENCE
            ] - np.log(10) * min(len(active), count)
            if not len(active) or is_slow:
                return found
            worst = far_apart(points[active], 1 + np.log(excess), count)
            scouts = active[worst]
            columns = self._corrections(
                gauge, points[scouts], coordinates[:, :, worst], balances[scouts], accuracy
            )
            subspace.extend(columns, np.hstack(list(coordinates)))

    def _corrections(
        self, gauge: _Gauge, points: Array, coordinates: Array, balances: Array, accuracy: float
    ) -> Array:
        assert self._subspace is not None
        state, adjoint = self._subspace.columns(coordinates)
        of_adjoint, of_state = self._subspace.residuals(points, state, adjoint)
        if gauge.floor is None and coordinates.any() and accuracy < _ABOVE_ROUNDING:
            sizes, pair = (
                diagonal(gauge.inverse.matrix),
                np.array([state[:, 0], adjoint[:, 0] / balances[0]]),
            )
            feigned = gauge.inverse((_ROUNDING * sizes * pair * noise(self._keys, _PROBES)).T)
            gauge.floor = norm(self._system.comm, feigned) / (norm(self._system.comm, pair) or 1.0)
        if self._is_symmetric(gauge):
            return gauge.inverse(np.vstack([of_state.T, of_adjoint.T]).T)
        return np.hstack([gauge.inverse(of_state), gauge.inverse(of_adjoint, transpose=True)])

    def _alone(self, point: Array, accuracy: float) -> Triple:
        subspace, presb, points = self._subspace, self._solver.presb, point[None]
        if subspace is None or presb is None:
            return self._solver.solve(point, None, accuracy)
        coordinates, _ = subspace.solve(points, presb.balances(points))
        solution = self._solver.solve(point, np.hstack(subspace.columns(coordinates)), accuracy)
        if self._solver.iterations > 1 and not (self._is_small and len(subspace) >= _FEW_VECTORS):
            self.learn([solution])
        return solution


def _excess(
    gauge: _Gauge, coordinates: Array, seen: Array, balances: Array, ratios: Array, accuracy: float
) -> Array:
    """Return each point's error over its goal."""
    # The adjoint equation has Hᵀ, and so the probes H⁻¹ω, which come first.
    count = gauge.probes
    errors = np.linalg.norm([seen[1, -count:], seen[0, :count]], axis=1) / np.sqrt(count)
    sizes = np.linalg.norm(coordinates, axis=1) / [np.ones(len(balances)), balances]
    rounding = (gauge.floor or 0.0) * np.hypot(*sizes) * ratios
    if gauge.coefficients is None:
        errors, goals = errors / balances, np.maximum(accuracy * sizes, rounding)
    else:
        goals = np.maximum(accuracy * sizes.min(axis=0) / ratios, rounding) * np.ones((2, 1))
    # Before the first step, an error that is not zero is as large as the solution.
    return np.divide(errors, goals, out=(errors > 0) / accuracy, where=goals > 0).max(axis=0)
