"""Rounds of a search that the error bounds lead and end.

Each round takes snapshots where the bound is worst, and adds the leading modes of what is new in
them. The snapshots need be only as accurate as that takes, so where a subspace can serve they come
from the factor of the energy norm, and no fine problem is ever solved in full. The residuals are
always tested on the fine mesh, so the bounds hold however the snapshots were found.
"""

from __future__ import annotations

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.covering import far_apart
from fx_l2rom.projection.reduction import Reduction
from fx_l2rom.projection.remainders import Remainders
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.workflow.tolerance import GOAL, checked_points, relative_bounds

_FIRST_LEVEL = 0.0175  # of the tolerance: the least mode kept, as bounds are up to 40 times that
_MARGIN = 3.0  # by which a round aims below its goal, and a snapshot's error below the least mode
_BATCH = 8  # snapshots of a round, at least, where a subspace makes them cheap


class ByBounds:
    """The `Rounds` of a linear, affine problem. A `coarse` model of it gives a head start."""

    is_sampled = False
    stall = (
        "the bound has stopped falling",
        "rounding limits it, so raise the tolerance, or lower the contrast or raise β",
    )

    def __init__(
        self, fine: Discretisation, coarse: Discretisation | None, tolerance: float
    ) -> None:
        self._fine, self._coarse, self._goal = fine, coarse, GOAL * tolerance
        self._parameters = fine.operators.problem.parameters
        self._train = checked_points(self._parameters, seed=0)
        self._reduction = Reduction(fine, self._train, prefers_estimates=True)
        self._sweep = fine.sweep(self._reduction.guide())
        self._level = _FIRST_LEVEL * tolerance
        self._accuracy = max(self._level, ACCURACY)
        self._taken, self._excess = self._train[:0], np.ones(len(self._train))

    @property
    def is_full(self) -> bool:
        return self._reduction.room <= 0

    @property
    def measure(self) -> str:
        return f"error {self._reduction.certificate().kind}s"

    def enrich(self) -> bool:
        """Add modes for the points that exceed their goal most."""
        reduction, excess, is_first = self._reduction, self._excess, not len(self._taken)
        order = reduction.system.order
        count = max(_BATCH, len(reduction.galerkin.states) // 4) if self._sweep.is_cheap else 1
        is_open = excess >= min(1, excess.max())
        scores = 1 + np.log(np.clip(excess[is_open], 1, 1 / ACCURACY))
        points = self._train[is_open][far_apart(self._train[is_open], scores, count)]
        if is_first and self._coarse is not None and self._sweep.is_inexact:
            self._sweep.learn([self._coarse.snapshot(point) for point in points])
        reduction.extend(*self._modes(points, None if is_first else excess.max()))
        self._taken = np.vstack([self._taken, points])
        return reduction.system.order > order

    def assess(self, seed: int) -> tuple[ReducedModel, Array]:
        model, errors = self._assessed(seed)
        self._excess = errors.max(axis=0) / self._goal
        return model, errors.max(axis=1)

    def _assessed(self, seed: int) -> tuple[ReducedModel, Array]:
        """Return the present model, and its errors at the training points, which may grow.

        A model that passes must do so on fresh points too. If its errors are only estimated, the
        worst of those are solved for, to see that the estimates hold.
        """
        comm, model = self._fine.operators.comm, self._reduction.export(self._taken, "reduce")
        errors = relative_bounds(model, self._train, comm)
        if errors.max() > self._goal or not len(self._parameters):
            return model, errors
        fresh = checked_points(self._parameters, seed)
        fresh = fresh[~(fresh[:, None] == self._train).all(axis=2).any(axis=1)]
        self._train = np.vstack([self._train, fresh])
        more = relative_bounds(model, fresh, comm)
        if self._reduction.stability is None and more.max() <= self._goal:
            self._snapshots(fresh[far_apart(fresh, more.max(axis=0), 2)])
            model = self._reduction.export(self._taken, "reduce")
            return model, relative_bounds(model, self._train, comm)
        return model, np.hstack([errors, more])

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
        return remainders.modes(self._level, max(self._reduction.room, 2))

    def _snapshots(self, points: Array) -> list[Triple]:
        solutions = self._fine.approximations(self._sweep, points, self._accuracy)
        return [self._reduction.measured(*each) for each in zip(points, solutions, strict=True)]
