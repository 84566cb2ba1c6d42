"""The quantities of a model that statistics are taken of: its outputs, and its cost."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.reduced.domain import OutsideWarning
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.record import FitRecord
from fx_l2rom.reduced.system import require_finite

Array = NDArray[np.float64]

_TAILS = 1e-3  # of a sample: one stray draw in the smallest that is usual


class Model(Protocol):
    """What statistics need of a model."""

    @property
    def parameters(self) -> Parameters:
        """The random parameters."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the outputs."""

    def output(self, points: Array, /) -> Array:
        """Return the outputs at `points` (n, d), shape (n, outputs)."""


@dataclass(frozen=True)
class Quantities:
    """A model's outputs, followed by its optimal cost if `cost` is true."""

    model: Any
    cost: bool

    @staticmethod
    def of(model: Model, cost: bool | None) -> Quantities:
        """By default take the cost where it is cheap, which is from a projected model.

        Warn if the model is a fit whose statistics would mislead.
        """
        if isinstance(model, ReducedModel) and model.fit is not None:
            _warn_of(model.fit)
        projected = getattr(model, "projection", None) is not None
        return Quantities(model, projected if cost is None else cost)

    @property
    def names(self) -> tuple[str, ...]:
        """The names; an output that is already called "cost" keeps that name."""
        name = "cost"
        while name in self.model.names:
            name = f"optimal_{name}"
        return (*self.model.names, name) if self.cost else tuple(self.model.names)

    @property
    def fit_errors(self) -> Array | None:
        """The root mean square errors of fitted outputs, if they are known."""
        errors = getattr(getattr(self.model, "fit", None), "output_errors", None)
        return None if errors is None else np.append(errors, [np.nan] * self.cost)

    def __call__(self, points: Array) -> Array:
        """Return the values at `points` (n, d), shape (n, names)."""
        if len(points) > 1 and not points.shape[1]:
            # Without parameters all points are one, and a full model need not solve for each.
            return np.repeat(self(points[:1]), len(points), axis=0)
        if self.cost and hasattr(self.model, "_outputs_and_costs"):
            return require_finite(self.model._outputs_and_costs(points), points, "model's output")
        values = np.asarray(self.model.output(points), dtype=np.float64)
        expected = len(points), len(self.model.names)
        if values.shape != expected:
            raise ValueError(f"the model's output has shape {values.shape}, not {expected}")
        if self.cost:
            values = np.column_stack([values, self._costs(points)])
        return require_finite(values, points, "model's output")

    def drawn(self, points: Array) -> Array:
        """Do the same for a sample of the model's own distribution."""
        with expecting_tails(self.model, points):
            return self(points)

    def _costs(self, points: Array) -> Array:
        if hasattr(self.model, "cost"):
            return self.model.cost(points)
        if not hasattr(self.model, "solve"):
            raise ValueError("this model has no cost: it has neither cost(points) nor solve(point)")
        return np.array([self.model.solve(point).cost for point in points])


def _warn_of(record: FitRecord) -> None:
    if doubted := record.doubted:
        warnings.warn(
            f"these statistics take {', '.join(doubted)} to be uniform and independent, but the "
            "samples that were fitted plainly are not; give the distributions by "
            "`with_distributions` or --distribution",
            stacklevel=4,
        )
    if record.complaint:
        warnings.warn(record.complaint, stacklevel=4)


@contextmanager
def expecting_tails(model: object, points: Array) -> Iterator[None]:
    """Do not warn of the few draws that any unbounded distribution has beyond a model's region."""
    with warnings.catch_warnings():
        is_open = isinstance(model, ReducedModel) and model.parameters._ball is not None
        if is_open and cast(ReducedModel, model)._box.share_outside(points) <= _TAILS:
            warnings.simplefilter("ignore", OutsideWarning)
        yield


@contextmanager
def warning_once() -> Iterator[None]:
    """Pass on one warning of each kind, however many batches raise it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    # The opening words tell plain warnings apart, as their numbers come later.
    kinds = {
        str(each.message)[:12] if each.category is UserWarning else each.category: each
        for each in reversed(caught)
    }
    for each in reversed(kinds.values()):
        warnings.warn(each.message, stacklevel=4)
