"""Proper orthogonal decomposition: a full solve at every training point, then the leading modes."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.distributed.basis import Basis, Snapshots
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.projection.arguments import NEW, training_points
from fx_l2rom.projection.energy import Energy
from fx_l2rom.projection.estimator import Estimator
from fx_l2rom.projection.galerkin import export, project
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.projection import Projection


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
    operators, energy = discretisation(model).operators, Energy.of(discretisation(model))
    estimator = Estimator(energy, train) if energy.is_coercive else None
    snapshots = [
        Snapshots(product) for product in (operators.control_mass, energy.matrix, energy.matrix)
    ]
    for point in train:
        unknowns = discretisation(model).snapshot(point)
        for store, vector in zip(snapshots, unknowns, strict=True):
            store.add(vector)
        if estimator is not None:
            estimator.note_rounding(point, *unknowns[1:])
        if progress is not None:
            progress()

    modes = [store.modes(np.ones(len(train)), NEW) for store in snapshots]
    controls, *shared = (
        store.basis.vectors @ left[:, :rank]
        for store, (left, _) in zip(snapshots, modes, strict=True)
    )
    states = Basis(energy.matrix)
    states.extend(np.hstack(shared), NEW)
    reason = "the rank was reached"
    if (held := max(len(values) for _, values in modes)) < rank:
        reason = (
            "the snapshots hold no more modes"
            if held
            else "the data are zero at every training point"
        )
        warnings.warn(f"pod stopped at rank {held}: {reason}", stacklevel=2)

    system = project(operators, controls, states.vectors)
    certificate = estimator.certificate(controls, states.vectors) if estimator else None
    projection = Projection(
        system, operators.cost_offset, certificate, train, modes[1][1], reason, "pod"
    )
    return export(operators, projection, controls, states.vectors)
