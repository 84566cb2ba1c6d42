"""The search for a projected model that is within a tolerance of fine FEM.

Each round takes snapshots where the error bound is worst, and adds the leading modes of what is new
in them. The snapshots need be only as accurate as that takes, so where a subspace can serve they
come from the factor of the energy norm, and no fine problem is ever solved in full. The residuals
are always tested on the fine mesh, so the bounds hold however the snapshots were found.

With bounds or sparsity the error bound falls slowly, since no few modes hold the control's kinks.
It still chooses the snapshots, and the model is judged by the true errors that the last one had
there.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.covering import far_apart
from fx_l2rom.projection.quadrature import rule_goals
from fx_l2rom.projection.reduction import Reduction
from fx_l2rom.projection.remainders import Remainders
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.workflow.tolerance import QUANTITIES, checked_points, relative_bounds

GOAL = 0.8  # of the tolerance, on the points that are checked; the rest is for those between them
_FIRST_LEVEL = 0.0175  # of the tolerance: the least mode kept, as bounds are up to 40 times that
_MARGIN = 3.0  # by which a round aims below its goal, and a snapshot's error below the least mode
_BATCH = 8  # snapshots of a round, at least, where a subspace makes them cheap
_UNSEEN = 2.0  # the worst error anywhere, over the worst that a round of snapshots has shown
_PATIENCE = 6  # rounds in which the bound must fall by a tenth
_MOST_VECTORS = 250  # a query then takes 10 ms, and the search many minutes
_MOST_BYTES = 6e9  # of the residuals' Riesz representers, over all ranks
_MOST_STORED = 2e8  # bytes of their coordinates, which go into the model's file

_ADVICE = {
    "the model has reached its largest size": "raise the tolerance, or narrow the ranges of μ",
    "the bound has stopped falling": (
        "rounding limits it, so raise the tolerance, or lower the contrast or raise β"
    ),
    "the errors have stopped falling": (
        "the quadrature rule for the bounds on the control limits them, so raise the tolerance or β"
    ),
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best model that was found. `errors` (3,) are its worst relative bounds or estimates."""

    model: ReducedModel
    errors: Array
    complaint: str | None  # what was reached and what to change, if the tolerance was not met


class Search:
    """Every method is collective. A `coarse` model of the same problem gives a head start."""

    def __init__(
        self, fine: Discretisation, coarse: Discretisation | None, tolerance: float
    ) -> None:
        self._fine, self._coarse, self._tolerance = fine, coarse, tolerance
        self._parameters = fine.operators.problem.parameters
        self._train = checked_points(self._parameters, seed=0)
        self._reduction = Reduction(fine, self._train, prefers_estimates=True)
        self._sweep = fine.sweep(self._reduction.guide())
        self._level = _FIRST_LEVEL * tolerance
        self._accuracy = max(self._level, ACCURACY)
        self._taken, self._last_count = self._train[:0], 0

    def run(self, tick: Callable[[], None]) -> Outcome:
        """Return the first model that meets the tolerance on fresh points, or else the best."""
        goal, history = GOAL * self._tolerance, []
        best: Outcome | None = None
        excess = np.ones(len(self._train))
        for seed in itertools.count(1):
            is_new = self._enrich(excess, is_first=best is None)
            tick()
            model, errors = self._assessed(seed)
            worst, excess = errors.max(axis=1), errors.max(axis=0) / goal
            if self._reduction.is_limited:
                worst = np.minimum(worst, _UNSEEN * self._reduction.misses(self._last_count))
            outcome = Outcome(model, worst, None)
            best = outcome if best is None or worst.max() <= best.errors.max() else best
            history.append(float(worst.max()))
            if worst.max() <= goal:
                return self._labelled(outcome, history, "the tolerance was met")
            earlier = min(history[:-_PATIENCE], default=np.inf)
            if self._is_full() or not is_new or not min(history) <= 0.9 * earlier:
                break
        reason = list(_ADVICE)[0 if self._is_full() else 1 + self._reduction.is_limited]
        assert best is not None
        reached = ", ".join(
            f"{e:.2g} in the {n}" for n, e in zip(QUANTITIES, best.errors, strict=True)
        )
        kind = "estimate" if self._reduction.is_limited else self._reduction.certificate().kind
        complaint = (
            f"the tolerance {self._tolerance:g} was not met: the best model's relative error "
            f"{kind}s are {reached}, and {reason}; {_ADVICE[reason]}"
        )
        labelled = self._labelled(best, history, f"the tolerance was not met, as {reason}")
        return replace(labelled, complaint=complaint)

    def _assessed(self, seed: int) -> tuple[ReducedModel, Array]:
        """Return the present model, and its errors at the training points, which may grow.

        A model that passes must do so on fresh points too. If its errors are only estimated, the
        worst of those are solved for, to see that the estimates hold.
        """
        comm, goal = self._fine.operators.comm, GOAL * self._tolerance
        model = self._reduction.export(self._taken, np.empty(0), "", "reduce")
        if self._reduction.is_limited:
            # Errors are measured among these points, so the snapshots must not use them up.
            self._train = checked_points(self._parameters, seed)
        errors = relative_bounds(model, self._train, comm)
        if errors.max() > goal or not len(self._parameters):
            return model, errors
        fresh = checked_points(self._parameters, seed + self._reduction.is_limited)
        fresh = fresh[~(fresh[:, None] == self._train).all(axis=2).any(axis=1)]
        self._train = np.vstack([self._train, fresh])
        more = relative_bounds(model, fresh, comm)
        if self._reduction.stability is None and more.max() <= goal:
            points = fresh[far_apart(fresh, more.max(axis=0), 2)]
            self._snapshots(points)
            model = self._reduction.export(self._taken, np.empty(0), "", "reduce")
            return model, relative_bounds(model, self._train, comm)
        return model, np.hstack([errors, more])

    def _enrich(self, excess: Array, *, is_first: bool) -> bool:
        """Add modes for the points that exceed their goal most, and tell whether any were new."""
        reduction, order = self._reduction, self._reduction.system.order
        is_batched = self._sweep.is_cheap or reduction.is_limited
        count = max(_BATCH, len(reduction.galerkin.states) // 4) if is_batched else 1
        is_open = excess >= min(1, excess.max())
        scores = np.clip(excess[is_open], 1, 1 / ACCURACY)
        # A bound that falls geometrically says by its logarithm how many modes a point lacks.
        scores = scores if reduction.is_limited else 1 + np.log(scores)
        chosen = far_apart(self._train[is_open], scores, count)
        points, worst = self._train[is_open][chosen], excess.max()
        if is_first and self._coarse is not None and self._sweep.is_inexact:
            self._sweep.learn([self._coarse.snapshot(point) for point in points])
        if reduction.is_limited:
            points = points[np.lexsort(points.T[::-1])] if points.size else points
            modes, self._last_count = self._modes(points, None), len(points)
            reduction.extend(
                *modes, rule_goals(self._tolerance, reduction.misses(len(points)).max())
            )
        else:
            reduction.extend(*self._modes(points, None if is_first else worst))
        self._taken = np.vstack([self._taken, points])
        return reduction.system.order > order

    def _modes(self, points: Array, excess: float | None) -> tuple[Array, Array]:
        """Return as many new modes of the snapshots as a bound that is over by `excess` needs."""
        while True:
            snapshots = self._snapshots(points)
            remainders = Remainders(self._reduction.galerkin, snapshots)
            if excess is not None:
                self._level = max(remainders.largest / min(excess, 1e4), ACCURACY) / _MARGIN
            if self._accuracy <= max(self._level, ACCURACY) or not self._sweep.is_inexact:
                break
            self._accuracy = max(self._level / _MARGIN, ACCURACY)
        room = max(self._most_vectors() - len(self._reduction.galerkin.states), 2)
        return remainders.modes(self._level, room)

    def _snapshots(self, points: Array) -> list[Triple]:
        solutions = self._fine.approximations(self._sweep, points, self._accuracy)
        return [self._reduction.measured(*each) for each in zip(points, solutions, strict=True)]

    def _most_vectors(self) -> int:
        system = self._fine.operators.system
        sides = 1 if system.structure.is_symmetric else 2
        terms = sides * len(system.stiffness) + len(system.observation) + len(system.coupling)
        # Each of v vectors has `terms` representers, whose coordinates fill matrices of 3v columns.
        stored = np.sqrt(_MOST_STORED / (8 * 3 * terms * 2 * (len(system.stiffness) + 1)))
        return int(min(_MOST_VECTORS, _MOST_BYTES / (8 * terms * max(system.size, 1)), stored))

    def _is_full(self) -> bool:
        return len(self._reduction.galerkin.states) >= self._most_vectors()

    def _labelled(self, outcome: Outcome, history: list[float], reason: str) -> Outcome:
        assert outcome.model.projection is not None
        projection = replace(outcome.model.projection, history=np.array(history), reason=reason)
        return replace(outcome, model=replace(outcome.model, projection=projection))
