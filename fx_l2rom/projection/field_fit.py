"""The L2-optimal fit whose output is a whole field.

The snapshots are compressed into an L²-orthonormal basis. The Euclidean norm of their coordinates
is then the field's L² norm, and the fit never sees the mesh.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.basis import Basis, Snapshots
from fx_l2rom.l2opt.improvement import Improvement, Options
from fx_l2rom.l2opt.samples import check_samples, require_parameters
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.projection.arguments import training_points
from fx_l2rom.projection.fields import field, norm_of
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.field import Departure, Field
from fx_l2rom.reduced.model import FIELD_NAMES, ReducedModel


def fit_fields(
    start: ReducedModel,
    model: Model,
    points: ArrayLike,
    *,
    fields: Sequence[str] = ("state", "control"),
    method: str = "gauss-newton",
    progress: Callable[[], None] | None = None,
) -> ReducedModel:
    """Fit whole fields in their relative L² error, each by a system of its own. Collective.

    Parameters
    ----------
    start
        A model from `greedy` or `pod`, on the same mesh as `model`. It sets the order.
    model
        The full model that gives the snapshots.
    points
        The parameters of the snapshots, shape (n, d).
    fields
        Any of "state", "control" and "adjoint".
    method
        The optimiser, as in `l2_optimize`.
    progress
        Called after each snapshot.

    Returns
    -------
    ReducedModel
        `start`, with these fields replaced. Its outputs and cost are as they were. Its error
        bounds gain each field's distance from the projected one; a second fit of it drops them.
    """
    train = training_points(model, points)
    require_parameters(model.parameters)
    operators = discretisation(model).operators
    if operators.limits is not None:
        raise ValueError(
            "fit_fields gives fields that are linear in a few modes, which can keep neither bounds "
            "nor sparsity; the fields of the starting model do"
        )
    names = [fields] if isinstance(fields, str) else list(fields)
    for name in names:
        if name not in FIELD_NAMES:
            raise ValueError(f"the fields are called {FIELD_NAMES}, not {name!r}")
        dofs, _ = norm_of(operators, name)
        if (
            name not in start.fields
            or getattr(start.fields[name].space, "space", None) != dofs.space
        ):
            raise ValueError(f"the starting model carries no {name} on this model's mesh")
    if start.parameters != model.parameters:
        raise ValueError("the starting model and the full model have different parameters")

    stores = {name: Snapshots(norm_of(operators, name)[1]) for name in names}
    for point in train:
        solution = operators.fields(point, discretisation(model).snapshot(point))._asdict()
        for name, store in stores.items():
            old = start.fields[name]
            store.add(solution[name] - old.basis @ old.system.d(point[None])[0])
        if progress is not None:
            progress()
    fitted = {
        name: _fit(start, model, name, store, train, method) for name, store in stores.items()
    }
    projection = start.projection
    if projection and any(start.fields[name].departure for name in names):
        projection = replace(projection, certificate=None)
    return replace(start, fields={**start.fields, **fitted}, projection=projection)


def _fit(
    start: ReducedModel, model: Model, name: str, store: Snapshots, points: Array, method: str
) -> Field:
    operators, old = discretisation(model).operators, start.fields[name]
    if len(store.basis) == 0 or old.system.order == 0:
        return old
    squares = (store.coordinates**2).sum(axis=0)
    weights = 1 / np.maximum(squares, 1e-6 * squares.max())
    # A system of order n spans n directions; twice as many modes leave it room to choose.
    modes = store.modes(weights, floor=1e-12)[0][:, : 2 * old.system.order]
    basis = store.basis.vectors @ modes
    overlap = store.basis.inner(basis, old.basis)
    c = Affine(old.system.c.thetas, overlap @ old.system.c.terms)
    system = replace(old.system, c=c, d=Affine.of([], c.shape[:1]))
    labels = tuple(f"{name} mode {k}" for k in range(modes.shape[1]))
    values = store.coordinates.T @ modes
    samples, options = (
        check_samples(start.parameters, points, values, weights),
        Options(method, scale_outputs=False),
    )
    best = Improvement(ReducedModel(start.parameters, system, labels), samples, options).model
    parts = [(theta, basis, term) for theta, term in best.system.c.items()]
    lift = Affine(old.system.d.thetas, old.system.d.terms @ old.basis.T)
    fitted = field(operators, name, best.system, parts, lift)
    if old.departure is not None:
        return fitted
    both = Basis(norm_of(operators, name)[1]).extend(np.hstack([fitted.basis, old.basis]), 1e-14)
    own, other = np.split(both, [fitted.basis.shape[1]], axis=1)
    return replace(fitted, departure=Departure.of(own, other, old.system))
