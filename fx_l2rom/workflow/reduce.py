"""The main job as one call: from a full model to a reduced one within a tolerance of fine FEM."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real

import numpy as np

from fx_l2rom.distributed.parallel import collective
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.multiscale.model import MultiscaleModel
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.workflow.by_bounds import ByBounds
from fx_l2rom.workflow.by_errors import ByErrors
from fx_l2rom.workflow.condensation import FitOptions, condensed
from fx_l2rom.workflow.search import search

TOLERANCE = 1e-4


def reduce(
    model: Model, tolerance: float = TOLERANCE, *, progress: Callable[[], None] | None = None
) -> ReducedModel:
    """Reduce `model` until control, state and cost are within `tolerance` of fine FEM. Collective.

    The training points, the rank and the enrichment are chosen here. L2-optimal fits then replace
    the outputs, the cost and the fields, wherever a smaller system gives the same.

    Parameters
    ----------
    model
        A `FullModel` or a `MultiscaleModel`. The errors are against the fine mesh either way.
    tolerance
        Of the relative L² errors of control and state, and of the cost's relative error. It is met
        by `error_bound`, at several hundred points that include the domain's corners. With bounds,
        sparsity or factors that do not separate, it is met by the true errors at unseen points: by
        the worst of them, or with over eight parameters by their mean.
    progress
        Called after each round of enrichment and each step of a fit.

    Returns
    -------
    ReducedModel
        If the tolerance cannot be met it is the best that was found, and a warning says what it
        reaches and what to change. ``projection.reason`` says why the search stopped.
    """
    return reduction(model, tolerance, FitOptions(), progress or (lambda: None))[1]


def reduction(
    model: Model, tolerance: float, options: FitOptions, tick: Callable[[], None]
) -> tuple[ReducedModel, ReducedModel]:
    """Return the projection, and the same with its fits."""
    given = discretisation(model)
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise ValueError(f"tolerance must be a number between 0 and 1, not {tolerance!r}")
    given.require_same(np.array([tolerance], dtype=float))
    fine = discretisation(model.fine) if isinstance(model, MultiscaleModel) else given
    if fine.operators.is_affine and fine.operators.limits is None:
        outcome = search(
            ByBounds(fine, None if fine is given else given, tolerance), tolerance, tick
        )
    else:
        rounds = ByErrors(fine, tolerance)
        outcome = search(rounds, tolerance, tick)
        outcome = replace(outcome, model=rounds.thinned(outcome.model))
    if outcome.complaint:
        warnings.warn(outcome.complaint, stacklevel=3)
    with collective(fine.operators.comm):
        fitted = condensed(outcome.model, tolerance, fine.operators.system.size, options, tick)
    return outcome.model, fitted
