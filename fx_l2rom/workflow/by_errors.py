"""Rounds of a search that measured errors end, where the error bounds are loose or not proved.

That is so under bounds or sparsity, whose kinks no few modes hold, and with an interpolated factor.
Each round solves the fine problem at fresh points, measures the present model's errors there, and
only then adds what is new in those solutions. With a few parameters the worst error counts. Half
the points are those where the bound or estimate is worst, and the others are spread evenly, as are
the further ones that confirm a good round. With many there is no covering their domain: the points
are drawn from their distribution, and the mean error counts.
"""

from __future__ import annotations

import math

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.covering import MANY_PARAMETERS, covering_points, far_apart
from fx_l2rom.projection.measurements import witnesses
from fx_l2rom.projection.quadrature import rule_goals
from fx_l2rom.projection.reduction import Reduction
from fx_l2rom.projection.remainders import Remainders
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.workflow.tolerance import GOAL, checked_points, relative_bounds

_LEVEL = 0.0175  # of the tolerance: the least mode that is kept
_SHARPER = 1e-3  # of the tolerance, for the snapshots
_BATCH, _DRAWS = 8, 64  # snapshots that are measured in a round: at least, and where they are drawn
_DRAWS_PER_MODE = 1.8  # with fewer, the leading modes are those of the draws, not of their source
_FIRST_MODES = 48
_CONTROLS = 2 / 3  # for each mode of state and adjoint; 1 / 2 leaves up to 1.6 times the error
_EMPHASIS = 4.0  # on the states, whose errors reach the control through the much smaller misfit
_RATE = 1.7  # the error has fallen as about this power of the number of modes
_GROWTH = 1.1, 2.2  # of that number in a round, at least and at most
_AFRESH = 1.3  # a growth from which all modes are found again, which saves a fifth of them
_MOST_KEPT = 2**28  # numbers in the draws, beyond which the earliest are dropped
_THINNED = 0.87  # of the tolerance: `GOAL`, with what thinning adds to it in squares
_UNSEEN = 2.0  # the worst error anywhere, over the worst that a round has shown


class ByErrors:
    """The `Rounds` of a problem with bounds, sparsity or factors that do not separate."""

    is_sampled = True

    def __init__(self, fine: Discretisation, tolerance: float) -> None:
        self._fine, self._tolerance, self._sweep = fine, tolerance, fine.sweep()
        self._parameters = fine.operators.problem.parameters
        self._is_drawn = len(self._parameters) > MANY_PARAMETERS
        points = checked_points(self._parameters, seed=0)
        self._reduction = Reduction(fine, points, tolerance, prefers_estimates=True)
        self._next = self._chosen(points, np.ones(len(points)), seed=0)
        self._taken, self._errors = points[:0], np.full(3, np.inf)
        self._kept: list[Triple] = []
        self._has_stayed = False
        self._unseen: list[tuple[Array, Triple]] = []  # the draws that showed the tolerance met

    @property
    def is_full(self) -> bool:
        """The largest model is measured in one more round."""
        return self._reduction.room <= 0 and self._has_stayed

    @property
    def measure(self) -> str:
        return "mean errors at unseen points" if self._is_drawn else "error estimates"

    @property
    def stall(self) -> tuple[str, str]:
        if self._fine.operators.is_affine:
            advice = "the quadrature rule for the control limits them, so raise the tolerance or β"
        else:
            advice = (
                "the interpolation limits them, so raise the tolerance or narrow the ranges of μ"
            )
        return "the errors have stopped falling", advice

    def enrich(self) -> bool:
        reduction, points, order = self._reduction, self._next, self._reduction.system.order
        snapshots = self._snapshots(points)
        errors = reduction.measurements.last(len(points))
        if not self._is_drawn and _UNSEEN * errors.max() <= GOAL * self._tolerance:
            more = self._even(witnesses(len(self._parameters)), seed=7000 + len(self._taken))
            snapshots, points = snapshots + self._snapshots(more), np.vstack([points, more])
            errors = reduction.measurements.last(len(points))
        self._errors = errors.mean(axis=1) if self._is_drawn else _UNSEEN * errors.max(axis=1)
        # A mean holds for the model that was measured, which then need not grow.
        is_met = self._is_drawn and bool(self._errors.max() <= GOAL * self._tolerance)
        self._has_stayed = reduction.room <= 0 or is_met
        if is_met:
            self._unseen = list(zip(points, snapshots, strict=True))
        if not self._has_stayed:
            self._taken = np.vstack([self._taken, points])
            modes = (
                self._drawn_modes(snapshots)
                if self._is_drawn
                else self._modes(snapshots, reduction.room)
            )
            reduction.extend(*modes, rule_goals(self._tolerance, errors.max()))
        return reduction.system.order > order

    def assess(self, seed: int) -> tuple[ReducedModel, Array]:
        reduction, comm = self._reduction, self._fine.operators.comm
        model = reduction.export(self._taken, "reduce")
        errors = np.maximum(self._errors, _UNSEEN * reduction.rule_errors)
        points = checked_points(self._parameters, seed)
        scores = np.ones(len(points))
        if not self._is_drawn and errors.max() > GOAL * self._tolerance:
            bounds = relative_bounds(model, points, comm)
            scores = np.clip(bounds.max(axis=0) / self._tolerance, 1, 1 / ACCURACY)
            if reduction.certificate().kind == "bound":
                errors = np.minimum(errors, bounds.max(axis=1))
        self._next = self._chosen(points, scores, seed)
        return model, errors

    def thinned(self, model: ReducedModel) -> ReducedModel:
        """Return the search's last `model` with fewer terms, if the same draws still pass it."""
        reduction, found = self._reduction, model.projection
        assert found is not None
        for _ in reduction.thinned(self._tolerance) if self._unseen else ():
            for point, snapshot in self._unseen:
                reduction.calibrate(point, snapshot)
            error = reduction.measurements.last(len(self._unseen)).mean(axis=1).max()
            if error <= _THINNED * self._tolerance:
                history = [*found.history[:-1], error]
                return reduction.export(self._taken, "reduce", history, found.reason)
        return model

    def _snapshots(self, points: Array) -> list[Triple]:
        """Solve and measure point by point, so that each is assembled once."""
        accuracy = max(_SHARPER * self._tolerance, ACCURACY)
        return [
            self._reduction.measured(
                point, self._fine.approximations(self._sweep, point[None], accuracy)[0]
            )
            for point in points
        ]

    def _modes(self, snapshots: list[Triple], most: int) -> tuple[Array, Array]:
        emphasis = _EMPHASIS if self._is_drawn else 1.0
        remainders = Remainders(self._reduction.galerkin, snapshots, emphasis)
        return remainders.modes(_LEVEL * self._tolerance, most)

    def _drawn_modes(self, snapshots: list[Triple]) -> tuple[Array, Array]:
        """Guess how many modes the tolerance takes, draw enough for them, and give the new ones."""
        reduction, size = self._reduction, len(self._reduction.galerkin.states)
        growth = np.clip((self._errors.max() / (GOAL * self._tolerance)) ** (1 / _RATE), *_GROWTH)
        wanted = min(max(round(growth * size), _FIRST_MODES), size + reduction.room)
        count = max(round(_DRAWS_PER_MODE * wanted) - len(self._taken), 0)
        points = self._parameters.sobol(count, seed=5000 + size)
        self._taken = np.vstack([self._taken, points])
        most = max(_MOST_KEPT // (3 * max(self._fine.operators.system.size, 1)), _DRAWS)
        self._kept = [*self._kept, *snapshots, *self._snapshots(points)][-most:]
        if growth >= _AFRESH and len(self._kept) == len(self._taken):
            reduction.restart()
        count = wanted - len(reduction.galerkin.states)
        controls, states = self._modes(self._kept, count)
        return controls[:, : math.ceil(_CONTROLS * count)], states

    def _chosen(self, points: Array, scores: Array, seed: int) -> Array:
        if self._is_drawn:
            return self._parameters.sobol(_DRAWS, seed=4000 + seed)
        count = max(_BATCH, len(self._reduction.galerkin.states) // 4)
        worst = points[far_apart(points, scores, count - count // 2)]
        # Neighbours in this order start from each other's active sets.
        return np.unique(np.vstack([worst, self._even(count // 2, seed=6000 + seed)]), axis=0)

    def _even(self, count: int, seed: int) -> Array:
        return np.unique(covering_points(self._parameters, count, corners=0, seed=seed), axis=0)
