"""The weak greedy algorithm: one full solve a step, where the error bound is worst."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.projection.arguments import training_points
from fx_l2rom.projection.measurements import witnesses
from fx_l2rom.projection.quadrature import rule_goals
from fx_l2rom.projection.reduction import Reduction
from fx_l2rom.reduced.assessment import assess
from fx_l2rom.reduced.limited.active_sets import Marks
from fx_l2rom.reduced.model import ReducedModel

_MAX_RANK = 100
_IN_A_ROW = 3  # snapshots, each taken where the bound was worst, whose errors call for a check


def greedy(
    model: Model,
    points: ArrayLike,
    rank: int | None = None,
    *,
    tolerance: float | None = None,
    progress: Callable[[], None] | None = None,
) -> ReducedModel:
    """Project `model` onto snapshots that are picked one at a time. Collective.

    Parameters
    ----------
    model
        A `FullModel` or a `MultiscaleModel`.
    points
        The parameters to choose among, shape (n, d).
    rank
        The number r of snapshots: r controls, and 2r vectors shared by state and adjoint, or
        more for a state with a pressure. With a `tolerance` it is the most that are taken, by
        default 100.
    tolerance
        Stop when the bounds, or else the estimates, of the control's and the state's relative L²
        errors are below this at all `points`. A field under a thousandth of its largest norm is
        measured against that. With bounds, sparsity or interpolated factors, it is enough
        that the true errors were below it at the last three snapshots, before they were added,
        and are at ten other `points` for each parameter.
    progress
        Called after each snapshot.

    Returns
    -------
    ReducedModel
        Its ``projection.reason`` says why the search stopped, and so does a warning if that was
        short of the goal.
    """
    train = training_points(model, points, rank)
    if rank is None and tolerance is None:
        raise ValueError("give greedy a rank, a tolerance or both")
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}")
    full = discretisation(model)
    reduction = Reduction(full, train, tolerance)
    is_taken = np.zeros(len(train), dtype=bool)
    chosen: list[int] = []
    history: list[float] = []
    while True:
        bounds, ranking = full.operators.comm.bcast(_estimates(reduction, train))
        if chosen:
            history.append(float(bounds.max()))
        reached = history[-1] if chosen else np.inf
        is_hopeful = reduction.is_measured and len(chosen) > _IN_A_ROW
        if tolerance and is_hopeful and _missed(reduction, _IN_A_ROW) <= tolerance < reached:
            if (miss := _first_miss(reduction, full, train, is_taken, tolerance)) is None:
                reached = tolerance
            else:
                ranking = 1.0 * (np.arange(len(train)) == miss)
        is_done = len(chosen) == rank if tolerance is None else reached <= tolerance
        if is_done:
            reason = "the rank was reached" if tolerance is None else "the tolerance was met"
        elif not (chosen or ranking.any() or reduction.is_limited):
            reason = "the data are zero at every training point"
        elif len(chosen) == (rank or _MAX_RANK):
            reason = (
                f"the tolerance was not met, as the bound is {history[-1]:.2g} at the largest rank"
            )
        elif is_taken.all():
            reason = "every distinct training point is a snapshot already"
        else:
            # The first of those that tie, so that rounding does not choose among symmetric points.
            ranking = np.where(is_taken, -1.0, ranking)
            best = int(np.argmax(ranking >= (1 - 1e-6) * ranking.max()))
            order = reduction.system.order
            control, *states = reduction.measured(train[best], full.snapshot(train[best]))
            reduction.extend(
                control[:, None], np.column_stack(states), _goals(reduction, tolerance)
            )
            if reduction.system.order > order:
                is_taken |= (train == train[best]).all(axis=1)
                chosen.append(best)
                if progress is not None:
                    progress()
                continue
            reason = "the next snapshot lies in the span of the earlier ones"
        break
    if tolerance is None and chosen and reduction.is_limited:
        reduction.refit(*rule_goals(None, _missed(reduction, 1)))
    if not is_done:
        warnings.warn(f"greedy stopped at rank {len(chosen)}: {reason}", stacklevel=2)
    return reduction.export(train[chosen], "greedy", history, reason)


def _missed(reduction: Reduction, count: int) -> float:
    """Return the worst relative error of control and state at the last snapshots."""
    return float(max(reduction.measurements.last(count)[:2].max(), reduction.rule_errors[0]))


def _first_miss(
    reduction: Reduction, full: Discretisation, train: Array, is_taken: Marks, tolerance: float
) -> int | None:
    """Solve at some points that are no snapshots, until the model misses the tolerance at one."""
    others = np.random.default_rng(int(is_taken.sum())).permutation(np.flatnonzero(~is_taken))
    for k in others[: witnesses(train.shape[1])]:
        reduction.measured(train[k], full.snapshot(train[k], keep=False))
        if _missed(reduction, 1) > tolerance:
            return int(k)
    return None


def _goals(reduction: Reduction, tolerance: float | None) -> tuple[float, float]:
    """Return what a rule should and must reach. Without a tolerance only the last one counts."""
    if tolerance is None or not reduction.is_limited:
        return np.inf, np.inf
    return rule_goals(tolerance, _missed(reduction, 1))


def _estimates(reduction: Reduction, points: Array) -> tuple[Array, Array]:
    """Return the relative bounds, and the points' ranking: by residuals if a bound is missing."""
    system, certificate = reduction.system, reduction.certificate()
    errors, sizes = assess(reduction.export(points[:0], "greedy"), points)
    relative = np.maximum(*(errors[k] / _floored(sizes[k]) for k in range(2)))
    if np.isfinite(relative).all() and relative.any():
        return relative, relative
    reduced = system.states(points)
    if system.order:
        return relative, certificate.relative_residual(points, reduced)
    data = certificate.residual_norms(points, reduced)
    return relative, sum(norms / (norms.max() or 1.0) for norms in data)


def _floored(norms: Array) -> Array:
    return np.maximum(norms, 1e-3 * norms.max() or 1.0)
