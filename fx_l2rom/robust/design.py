"""One control that must be chosen before the parameters are known."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.model import Model, discretisation
from fx_l2rom.multiscale.model import MultiscaleModel
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.parameters.space import Parameters, real_array
from fx_l2rom.reduced.limited.box import Box
from fx_l2rom.robust.adaptation import Adaptation
from fx_l2rom.robust.risk import Risk

SAMPLES = 1024
_POINTS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Design:
    """What `robust_control` returns.

    Attributes
    ----------
    control
        The control, a Function. It meets its bounds at all `points`.
    value
        The mean or the CVaR of its costs there.
    error
        An estimate of the control's relative L² error: the step that fine solves last asked of it.
    points, weights, cvar
        The samples, their weights, which sum to 1, and the level or None.
    solves
        How many times state and adjoint were solved for on the fine mesh.
    """

    control: fem.Function
    value: float
    error: float
    points: Array
    weights: Array
    cvar: float | None
    solves: int
    _fine: Discretisation = field(repr=False)
    _adaptation: Adaptation = field(repr=False)
    _unknowns: Array = field(repr=False)

    def costs(self, points: ArrayLike | None = None) -> Array:
        """Return the cost under this control at `points` (n, d), shape (n,). Collective.

        Up to 32 points are solved on the fine mesh. More are reduced, and checked there.
        """
        batch, single = self._fine.operators.problem.parameters.batch(points)
        self._fine.require_same(batch)
        costs = self._adaptation.costs(batch, self._unknowns)
        return costs[0] if single else costs


def robust_control(
    model: Model,
    points: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cvar: float | None = None,
    tolerance: float = 1e-4,
    *,
    progress: Callable[[], None] | None = None,
) -> Design:
    """Find the one control that is best over all `points`, within its bounds. Collective.

    Parameters
    ----------
    model
        A `FullModel` or a `MultiscaleModel`. The optimum is that of the fine mesh either way.
    points
        The samples of the parameters, shape (n, d); by default 1024 Sobol points.
    weights
        Their probabilities, shape (n,), which need not sum to 1; equal by default.
    cvar
        None to minimise the mean of the cost. A level in [0, 1) minimises its conditional value at
        risk, so 0.9 is the mean of the worst tenth.
    tolerance
        Of the control's relative L² error, against the optimum for these samples. A warning says
        if it was not met.
    progress
        Called for each solve.
    """
    given = discretisation(model)
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise ValueError(f"tolerance must be a number between 0 and 1, not {tolerance!r}")
    if cvar is not None and not (isinstance(cvar, Real) and 0 <= float(cvar) < 1):
        raise ValueError(f"cvar must be None, or a level of at least 0 and below 1, not {cvar!r}")
    batch, shares = _samples(model.parameters, points, weights)
    given.require_same(np.append(np.column_stack([batch, shares]), [cvar or 0.0, tolerance]))
    fine = discretisation(model.fine) if isinstance(model, MultiscaleModel) else given
    counted = batch[shares > 0]
    for point in fine.setup.unproved(counted):
        if fine.setup.penalty is not None:
            fine.snapshot(point, keep=False)  # This refuses a cost that has no minimum.

    adaptation = Adaptation(
        fine, None if fine is given else given, tolerance, progress or (lambda: None)
    )
    risk = Risk(shares[shares > 0], float(cvar or 0.0))
    result = adaptation.optimum(counted, risk, common_box(fine.operators, counted))
    adaptation.tick = lambda: None
    if not result.error <= tolerance:
        warnings.warn(
            f"the tolerance {tolerance:g} was not met: the fine model asks a relative step of "
            f"{result.error:.2g} of the control; raise the tolerance or β",
            stacklevel=2,
        )
    controls = fine.operators.controls
    control = controls.wrap(controls.embed(result.control))
    control.name = "control"
    numbers = result.value, result.error, batch, shares, cvar, adaptation.solves
    return Design(control, *numbers, fine, adaptation, result.control)


def common_box(operators: Operators, points: Array) -> Box | None:
    """Return the tightest bounds at `points`, with the L¹ weights of γ = 1. Collective."""
    if (limits := operators.limits) is None:
        return None
    low, high = np.full((2, len(limits.volumes)), [[-np.inf], [np.inf]])
    is_fixed = limits.terms.low.is_constant and limits.terms.high.is_constant
    for start in range(0, 1 if is_fixed else len(points), _POINTS_AT_ONCE):
        box = limits.terms.at(points[start : start + _POINTS_AT_ONCE])
        low, high = np.maximum(low, box.low.max(axis=0)), np.minimum(high, box.high.min(axis=0))
    box = Box(low, high, limits.volumes)
    if operators.comm.allreduce(bool(box.is_empty.any()), op=MPI.LOR):
        raise ValueError(f"no one control meets the bounds at all points: {limits.fault(box)}")
    if (gammas := limits.sparsity(points)).min() < 0:
        limits.at(points[gammas.argmin()])  # This names the point.
    return box


def _samples(
    parameters: Parameters, points: ArrayLike | None, weights: ArrayLike | None
) -> tuple[Array, Array]:
    if points is None and weights is not None:
        raise ValueError("weights need the points that they belong to")
    if points is None:
        points = parameters.sobol(SAMPLES if len(parameters) else 1)
    batch, _ = parameters.batch(points)
    if not len(batch):
        raise ValueError("there are no points")
    shares = np.ones(len(batch)) if weights is None else real_array(weights, "weights").ravel()
    if len(shares) != len(batch):
        raise ValueError(f"there are {len(batch)} points, but {len(shares)} weights")
    if not (np.isfinite(shares).all() and shares.min() >= 0 and shares.any()):
        raise ValueError("weights must be finite and not negative, and not all zero")
    shares = shares / shares.max()
    return batch.copy(), shares / shares.sum()
