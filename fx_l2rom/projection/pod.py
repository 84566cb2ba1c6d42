"""Proper orthogonal decomposition: a full solve at every training point, then the leading modes."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.distributed.basis import Snapshots
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.optimality.system import Triple
from fx_l2rom.projection.arguments import training_points
from fx_l2rom.projection.energy import NEW
from fx_l2rom.projection.quadrature import rule_goals
from fx_l2rom.projection.reduction import Reduction
from fx_l2rom.reduced.model import ReducedModel


def pod(
    model: Model, points: ArrayLike, rank: int, *, progress: Callable[[], None] | None = None
) -> ReducedModel:
    """Project `model` onto the leading modes of its snapshots. Collective.

    Parameters
    ----------
    model
        A `FullModel` or a `MultiscaleModel`.
    points
        The parameters of the snapshots, shape (n, d).
    rank
        The number r of modes of the control (in L²), and of the state and of the adjoint (in the
        energy norm), which then share one space.
    progress
        Called after each snapshot.

    Returns
    -------
    ReducedModel
        Its ``projection.history`` holds the state's singular values. A warning says if the
        snapshots hold fewer than `rank` modes.
    """
    train = training_points(model, points, rank)
    full = discretisation(model)
    reduction = Reduction(full, train)
    energy = reduction.energy.fine
    stores = [Snapshots(product) for product in (full.operators.control_mass, energy, energy)]
    for point in train:
        for store, vector in zip(
            stores, reduction.measured(point, full.snapshot(point)), strict=True
        ):
            store.add(vector)
        if progress is not None:
            progress()

    modes = [store.modes(np.ones(len(train)), NEW) for store in stores]
    controls, *shared = (
        store.basis.vectors @ left[:, :rank] for store, (left, _) in zip(stores, modes, strict=True)
    )
    values = modes[1][1]
    last = values[min(rank, len(values)) - 1] / values[0] if len(values) else 0.0
    reduction.extend(controls, np.hstack(shared), rule_goals(None, last))
    coordinates = [store.coordinates for store in stores]
    for k, point in enumerate(train if reduction.stability is None else ()):
        parts = zip(stores, coordinates, strict=True)
        reduction.calibrate(point, Triple(*(s.basis.vectors @ c[:, k] for s, c in parts)))
    reason = "the rank was reached"
    if (held := max(len(values) for _, values in modes)) < rank:
        reason = (
            "the snapshots hold no more modes"
            if held
            else "the data are zero at every training point"
        )
        warnings.warn(f"pod stopped at rank {held}: {reason}", stacklevel=2)

    return reduction.export(train, "pod", values, reason)
