"""The affine problem that a reduction projects, in place of one with factors that do not separate.

Each such factor is interpolated. How closely is decided by the solution: a coefficient that is a
fifth off at its worst place may move the control by a thousandth. So the interpolated problem is
solved beside the exact one at a few unseen points, and gets more terms until the two agree.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.reassembled import solver_in
from fx_l2rom.models.setup import Setup
from fx_l2rom.optimality.assembly import assemble
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.covering import MANY_PARAMETERS, covering_points
from fx_l2rom.problem.interpolation import Interpolation
from fx_l2rom.projection.fields import distances
from fx_l2rom.reduced.assessment import relative

_COARSEST, _FIRST = 0.5, 1.0  # the coefficient's error: at most, and at first over the tolerance
# Of the tolerance, which the interpolation may use up in control, state and cost. A projection
# gives the cost far better than the control, which interpolation should not undo.
SHARES = 0.25 * np.array([1.0, 1.0, 0.1])
_TEST_POINTS = 8
_TRIES = 4


@dataclass(frozen=True, eq=False)
class Separated:
    """`model` is affine. `misses` are its errors (3,) against `exact`, each with its solution."""

    exact: Discretisation
    model: Discretisation
    misses: tuple[tuple[Array, Triple], ...] = ()

    @classmethod
    def of(cls, exact: Discretisation, tolerance: float) -> Separated:
        """Keep control, state and cost well within `tolerance`, if that can be done. Collective."""
        operators = exact.operators
        if operators.is_affine:
            return cls(exact, exact)
        problem = operators.problem
        parameters, is_typical = problem.parameters, len(problem.parameters) > MANY_PARAMETERS
        points = covering_points(parameters, inner=_TEST_POINTS, corners=4, seed=3001)
        points = parameters.sobol(_TEST_POINTS, seed=3001) if is_typical else points
        level = min(_FIRST * tolerance, _COARSEST)
        truths: list[tuple[Triple, float]] = []
        for _ in range(_TRIES):
            interpolation = Interpolation(level, problem.interpolation_tolerance)
            model = _interpolated(exact, interpolation)
            truths = truths or [_solution(exact, point)[1:] for point in points]
            misses, sizes = [], []
            for point, (fields, cost) in zip(points, truths, strict=True):
                unknowns, found, own = _solution(model, point)
                errors, norms = distances(operators, found, fields)
                misses.append((np.append(errors, abs(own - cost)), unknowns))
                sizes.append(np.append(norms, cost))
            errors = relative(np.array([each for each, _ in misses]).T, *np.transpose(sizes))
            error = ((errors.mean(axis=1) if is_typical else errors.max(axis=1)) / SHARES).max()
            if error <= tolerance or interpolation.is_at_its_limit:
                break
            level = min(level, problem.interpolation_tolerance or 1.0) * max(
                tolerance / error / 2, 1e-3
            )
        return cls(exact, model, tuple(misses))

    @classmethod
    def roughly(cls, exact: Discretisation, level: float) -> Separated:
        """Interpolate each factor to this relative error, whatever that does to the solution."""
        if exact.operators.is_affine:
            return cls(exact, exact)
        asked = exact.operators.problem.interpolation_tolerance
        return cls(exact, _interpolated(exact, Interpolation(level, asked)))

    def unknowns(self, point: Array, snapshot: Triple) -> Triple:
        """Measure a solution of `exact` from the lift of `model`."""
        if self.model is self.exact:
            return snapshot
        operators, zero = self.model.operators, snapshot._replace(state=0 * snapshot.state)
        fields = self.exact.operators.fields(point, snapshot), operators.fields(point, zero)
        return snapshot._replace(state=(fields[0].state - fields[1].state)[operators.states.free])


def _interpolated(exact: Discretisation, interpolation: Interpolation) -> Discretisation:
    if exact.operators.limits is not None and not exact.operators.limits.is_affine:
        raise ValueError(
            "a reduced control could not meet bounds that mix parameters with position and do "
            "not separate; write them as a sum of products"
        )
    setup = Setup(assemble(exact.operators.problem, interpolation))
    space = exact.space.on(setup.operators)
    return Discretisation(setup, space, solver_in(setup, space, exact.solver.choices), None)


def _solution(model: Discretisation, point: Array) -> tuple[Triple, Triple, float]:
    unknowns, operators = model.snapshot(point), model.operators
    return unknowns, operators.fields(point, unknowns), operators.cost_at(point, unknowns)
