"""The reduced model that users query, save and pass between processes."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import parameters_of
from fx_l2rom.reduced.assessment import assess
from fx_l2rom.reduced.certificate import ErrorBound
from fx_l2rom.reduced.domain import Domain, OutsideWarning
from fx_l2rom.reduced.field import Field
from fx_l2rom.reduced.poles import PoleResidueForm, pole_residue_form
from fx_l2rom.reduced.projection import Projection
from fx_l2rom.reduced.record import FitRecord
from fx_l2rom.reduced.solution import Solution
from fx_l2rom.reduced.system import System

Array = NDArray[np.float64]

FIELD_NAMES = ("state", "control", "adjoint")


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """A small separable system that stands in for a full model, and needs NumPy and SciPy alone.

    Queries take points of shape (n, d), or a single point (d,), whose result lacks the first axis.
    With one parameter, (n,) is n points and a number is a single one; with none, the
    argument may be left out. A query that leaves
    `domain` warns once.

    Attributes
    ----------
    parameters
        The parameters and their distributions.
    system
        A(μ) x = B(μ) and y = C(μ) x + D(μ), which give the outputs.
    names
        The names of the outputs.
    projection
        The projected optimality system, which gives the cost and the error bounds.
    fields
        The "state", "control" and "adjoint", each with a system of its own.
    fit
        How `system` was fitted, if it was.
    domain
        The box that the model was trained on, shape (d, 2); by default the parameters' bounds.
        Several unbounded parameters must also lie within `radius`.
    fitted_cost
        A system whose one output is the cost, if that was fitted.
    trained
        The parameters that the model was made for, if it has been given others since.
    """

    parameters: Parameters
    system: System
    names: tuple[str, ...]
    projection: Projection | None = None
    fields: Mapping[str, Field] = field(default_factory=dict)
    fit: FitRecord | None = None
    domain: Array = None  # type: ignore[assignment]  # None stands for the default only
    fitted_cost: System | None = None
    trained: Parameters | None = None

    def __post_init__(self) -> None:
        domain = np.array(self.parameters.bounds if self.domain is None else self.domain, float)
        domain.setflags(write=False)
        object.__setattr__(self, "domain", domain)
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "fields", dict(self.fields))
        if domain.shape != (len(self.parameters), 2):
            raise ValueError(
                f"domain must have shape {len(self.parameters), 2}, not {domain.shape}"
            )
        if not (np.isfinite(domain).all() and np.all(domain[:, 0] <= domain[:, 1])):
            raise ValueError(f"domain must hold finite ranges (low, high), not {domain.tolist()}")
        if (len(self.names),) != self.system.d.shape or len(set(self.names)) < len(self.names):
            raise ValueError(
                f"{self.system.d.shape[0]} outputs need as many distinct names, not {self.names}"
            )
        if self.trained is not None and self.trained.names != self.parameters.names:
            raise ValueError(
                f"this model's parameters are {self.trained.names}, not {self.parameters.names}"
            )
        if (
            self.fit
            and self.fit.output_errors is not None
            and self.fit.output_errors.shape != (len(self.names),)
        ):
            raise ValueError("the record of the fit needs one error for each output")
        if not set(self.fields) <= set(FIELD_NAMES):
            raise ValueError(f"fields are called {FIELD_NAMES}, not {tuple(self.fields)}")
        if self.fitted_cost is not None and self.fitted_cost.d.shape != (1,):
            raise ValueError("the system of a fitted cost must have one output")
        columns = {f.departure.projected.shape[1] for f in self.fields.values() if f.departure}
        if self.projection is not None and columns - {self.projection.system.order + 1}:
            raise ValueError("a field's departure does not match the projected system's order")
        thetas = set().union(*(system.thetas for system in self._systems()))
        thetas = thetas.union(
            *(f.limited.entries.thetas for f in self.fields.values() if f.limited)
        )
        foreign = set().union(*map(parameters_of, thetas)) - set(self.parameters.thetas)
        if foreign:
            raise ValueError(
                f"a θ uses {min(map(str, foreign))}, which is not at that place among the "
                f"parameters {self.parameters.names}"
            )

    @property
    def order(self) -> int:
        """The size of the system that gives the outputs."""
        return self.system.order

    @property
    def radius(self) -> float | None:
        """How far from their medians several unbounded parameters were trained, all together.

        The distance is Mahalanobis's, in standard deviations. It is None with fewer than two.
        """
        return self._box.ball.radius if self._box.ball else None

    def with_distributions(
        self, parameters: Parameters | None = None, /, **distributions: Any
    ) -> ReducedModel:
        """Return the same model, for statistics under other `parameters` of the same names.

        Or give new `distributions` for some of them. The trained region stays as it is, and queries
        beyond it warn.
        """
        own = parameters or self.parameters
        if unknown := {*distributions, *own.names} ^ set(self.parameters.names):
            raise ValueError(
                f"this model's parameters are {self.parameters.names}, which {min(unknown)!r} does "
                "not fit"
            )
        if distributions and own.covariance is not None:
            raise ValueError("correlated parameters must be replaced all together, by a Parameters")
        if own.covariance is None:
            laws = {**own.distributions, **distributions}
            own = Parameters(**{name: laws[name] for name in self.parameters.names})
        record = self.fit
        if record is not None:
            doubted = () if parameters else (n for n in record.doubted if n not in distributions)
            record = replace(record, doubted=tuple(doubted))
        return replace(self, parameters=own, trained=self.trained or self.parameters, fit=record)

    def output(self, points: ArrayLike | None = None) -> Array:
        """Return the outputs at `points` (n, d), shape (n, outputs)."""
        if self._poles and (lone := self._box.lone_point(points)):
            point, is_batch = lone
            values = self._poles.output(point)
            return values[None] if is_batch else values
        batch, single = self._query(points)
        values = self._outputs(batch)
        return values[0] if single else values

    def gradient(self, points: ArrayLike) -> Array:
        """Return the outputs' derivatives at `points` (n, d), shape (n, outputs, d).

        With bounds or sparsity they hold for the active set at each point, and jump with it.
        """
        batch, single = self._query(points)
        gradients = self.system.gradients(batch)
        return gradients[0] if single else gradients

    def cost(self, points: ArrayLike | None = None) -> Array:
        """Return the optimal cost at `points` (n, d), shape (n,)."""
        batch, single = self._query(points)
        costs = self._costs(batch)
        return costs[0] if single else costs

    def control(self, points: ArrayLike | None = None) -> Array:
        """Return the optimal control at `points` (n, d), shape (n, control dofs).

        On a live mesh these are this rank's own entries of ``Function.x.array``, found without
        communication, unless the control is continuous and has bounds or sparsity. After a plain
        `load` they follow the rows of ``fields["control"].space.coordinates``, with a vector's
        components side by side. Bounds are met exactly.
        """
        batch, single = self._query(points)
        values = self._field("control").values(batch)
        return values[0] if single else values

    def error_bound(self, points: ArrayLike | None = None) -> ErrorBound:
        """Bound the errors of this model's control, state and cost at `points` (n, d).

        The result has `control`, `state` and `cost` of shape (n,), and names its `reference`. Where
        a constant is not proved its `kind` is "estimate", and a warning says so. A fitted field or
        cost adds its distance from the projected one. The outputs have no bound.

        With bounds or sparsity this needs the control, and takes a pass over its entries, which
        all ranks of a live mesh must make together.
        """
        batch, single = self._query(points)
        certificate = self._projected("error bound").certificate
        if certificate is None:
            raise ValueError(
                "this model has no error bound: its fields were fitted twice, or its file has none"
            )
        if certificate.kind == "estimate":
            warnings.warn(
                f"error_bound gives an estimate here, not a bound: {certificate.doubt}",
                stacklevel=2,
            )
        bounds, _ = assess(self, batch)
        control, state, cost = bounds[:, 0] if single else bounds
        return ErrorBound(control, state, cost, certificate.reference, certificate.kind)

    def solve(self, point: ArrayLike | None = None) -> Solution[Any]:
        """Return the optimal fields and cost at one `point`; collective on a live mesh.

        A loaded model gives arrays, with a row for each of ``fields[name].space.coordinates``.
        A field that the model does not carry is None.
        """
        batch, _ = self._query(point)
        if len(batch) != 1:
            raise ValueError(f"solve takes one point, not {len(batch)}")
        fields = self._carried_fields()
        cost = float(self._costs(batch)[0])
        state, control, adjoint = (
            fields[name].at(batch[0], fields.get("control")) if name in fields else None
            for name in FIELD_NAMES
        )
        active = fields["control"].active(batch[0]) if "control" in fields else None
        return Solution(state, control, adjoint, cost, active)

    def save(
        self, path: str | os.PathLike[str], *, fields: bool | str | Sequence[str] | None = None
    ) -> None:
        """Write the model to one .npz file, which replaces `path` only when it is complete.

        `fields` is True for all fields, False for none, or their names. If any are stored, all
        ranks must call this, and each may load the file once it returns; otherwise any ranks may.

        The default stores the control, or all fields of a loaded model. But a model from `greedy`
        or `pod` that lives on several ranks then stores none, so that one rank can save it alone.
        """
        from fx_l2rom.reduced.file import save

        save(self, path, fields)

    def __repr__(self) -> str:
        return f"ReducedModel({self.parameters.names} -> {self.names}, order={self.order})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling is not collective, so it cannot gather fields from several ranks.
        whole = all(each.space.ranks == 1 for each in self.fields.values())
        fields = {name: each.stored() for name, each in self.fields.items() if whole}
        parts = self.parameters, self.system, self.names, self.projection, fields, self.fit
        return ReducedModel, (*parts, self.domain, self.fitted_cost, self.trained)

    def __copy__(self) -> ReducedModel:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> ReducedModel:
        # The parts are immutable, and a live mesh cannot be copied.
        return replace(self)

    def _systems(self) -> Iterator[System]:
        yield from filter(None, (self.system, self.fitted_cost))
        yield from (each.system for each in (self.projection, *self.fields.values()) if each)

    def _projected(self, wanted: str) -> Projection:
        if self.projection is None:
            raise ValueError(f"this model has no {wanted}: it was fitted to samples, not projected")
        return self.projection

    def _outputs(self, batch: Array) -> Array:
        return (self._poles or self.system).outputs(batch)

    def _costs(self, batch: Array) -> Array:
        projection = self._projected("cost")
        if self.fitted_cost is None:
            return projection.costs(batch)
        costs = (self._cost_poles or self.fitted_cost).outputs(batch)[:, 0]
        return np.maximum(costs, projection.least_cost)

    def _outputs_and_costs(self, points: Array) -> Array:
        """Return both side by side, from one solve where they share it."""
        batch, projection = self._query(points)[0], self._projected("cost")
        pairs = zip(self.system.parts, projection.system.parts, strict=True)
        if self.fitted_cost is None and all(np.array_equal(a.terms, b.terms) for a, b in pairs):
            return projection.outputs_and_costs(batch)
        return np.column_stack([self._outputs(batch), self._costs(batch)])

    def _carried_fields(self) -> Mapping[str, Field]:
        if not self.fields:
            raise ValueError(f"this model has no fields. {self._advice(True)}")
        return self.fields

    def _field(self, name: str) -> Field:
        if name not in FIELD_NAMES:
            raise ValueError(f"the fields are called {FIELD_NAMES}, not {name!r}")
        if name not in self.fields:
            held = (
                f"the fields {', '.join(self.fields)}, not" if self.fields else "no fields, so no"
            )
            raise ValueError(f"this model has {held} {name!r}. {self._advice(name)}")
        return self.fields[name]

    def _advice(self, fields: bool | str) -> str:
        if self.projection is None:
            return (
                "It was fitted to samples. A model from reduce, greedy or pod has fields, and "
                "keeps them when it is saved with fields=True"
            )
        return (
            f"Save the original model with fields={fields!r} on all ranks, or use `fx-l2rom run "
            "--fields`. A model loses its fields when it is pickled on several ranks"
        )

    @cached_property
    def _poles(self) -> PoleResidueForm | None:
        return (
            None
            if self.system.rule or self.system.stiffness
            else pole_residue_form(self.system, self.domain)
        )

    @cached_property
    def _cost_poles(self) -> PoleResidueForm | None:
        cost = self.fitted_cost
        return None if cost is None else pole_residue_form(cost, self.domain)

    @cached_property
    def _box(self) -> Domain:
        return Domain.around(
            self.parameters.names, self.domain, (self.trained or self.parameters)._ball
        )

    def _query(self, points: ArrayLike | None) -> tuple[Array, bool]:
        batch, single = self.parameters.batch(points)
        if complaint := self._box.complaint(batch):
            warnings.warn(complaint, OutsideWarning, stacklevel=3)
        return batch, single
