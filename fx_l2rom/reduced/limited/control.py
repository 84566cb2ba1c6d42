"""The control of a model with bounds or sparsity, on the mesh.

It is the feasible control that the reduced state and adjoint ask for. For a diagonal R that is a
soft threshold and a clip. For a consistent mass matrix it is a projection in that matrix's norm,
which accelerated projected gradient steps find. Where the rule holds all entries, it is at hand.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Array
from fx_l2rom.reduced.limited.box import Box, faults, require_feasible
from fx_l2rom.reduced.limited.entries import Entries, Numbers
from fx_l2rom.reduced.limited.solver import Optimum

_CHUNK_ENTRIES, _FEWEST_POINTS = 2**18, 24  # fewer points would leave the products bound by memory
_EXACT = 1e-13  # a relative step that is rounding
_MOMENTUM = 0.5  # the best for a mass matrix in 2D; any value below 1 converges
_MOST_STEPS = 5000  # a mass matrix in 3D takes 350

Product = Callable[[Array], Array]


class Rows(Protocol):
    """The entries of a space, of which this rank has some. Every method is collective."""

    @property
    def size(self) -> int:
        """The number of entries on all ranks."""

    def total(self, local: Array) -> Array:
        """Sum an array over the ranks."""

    def joined(self, own: Array) -> Array:
        """Give every rank a value for each entry, from those for its own."""

    def product(self, rows: Any) -> Product:
        """Return the action on columns of the sparse matrix of which this rank has these `rows`."""


@dataclass(frozen=True, eq=False)
class MeshEntries:
    """All of the control's entries. One that is no unknown has only zeros, and so stays zero."""

    entries: Entries
    norm: Array  # (entries, width): Y, the control's norm in the error bounds, stored as R is
    places: Numbers | None  # in a rule that holds all unknowns; −1 for the other entries

    def __post_init__(self) -> None:
        if self.norm.shape != self.entries.neighbours.shape or not np.isfinite(self.norm).all():
            raise ValueError("the norm of a control must be finite, and stored as its penalty is")
        places = self.places
        if places is not None and (places.shape != self.norm.shape[:1] or places.dtype.kind != "i"):
            raise ValueError("a control needs one whole number as the place of each entry")

    @property
    def is_unknown(self) -> NDArray[np.bool_]:
        return self.norm[:, 0] > 0

    def table(self) -> Array:
        """Return all arrays side by side."""
        places = [] if self.places is None else [self.places[:, None]]
        return np.hstack([self.entries.table(), self.norm, *places])

    def with_table(self, table: Array, rows: Rows) -> MeshEntries:
        """Invert `table`, after its rows have been moved to these `rows`."""
        table, places = (table, None) if self.places is None else (table[:, :-1], table[:, -1])
        table, norm = np.split(table, [-self.norm.shape[1]], axis=1)
        entries = self.entries.with_table(table).renumbered(rows.joined(table[:, 0]))
        return replace(
            self, entries=entries, norm=norm, places=None if places is None else places.astype("i4")
        )


@dataclass(frozen=True, eq=False)
class Control:
    """`values` communicates only if it must project. The other methods are collective."""

    mesh: MeshEntries
    rows: Rows

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut `count` points into runs, alike on all ranks, whose controls take little memory."""
        step = max(_FEWEST_POINTS, _CHUNK_ENTRIES // max(1, self.rows.size))
        return (slice(start, start + step) for start in range(0, count, step))

    def values(self, points: Array, optimum: Optimum, accuracy: float = _EXACT) -> Array:
        """Return this rank's entries, shape (points, entries), for the rule's `optimum` there."""
        entries, places = self.mesh.entries, self.mesh.places
        if places is not None:
            return np.pad(optimum.control, ((0, 0), (0, 1)))[:, places]
        box, pulled = entries.limits.at(points), entries.pulled(points, optimum.response)
        require_feasible(
            points, (np.asarray if entries.is_diagonal else self.rows.total)(faults(box))
        )
        # These sums are at least R, which makes a step of length 1 safe.
        metric = np.abs(entries.penalty.unless_constant(points)).sum(axis=2)
        metric[metric == 0] = 1.0
        control = box.nearest(pulled / metric, metric)
        if entries.is_diagonal:
            return control
        return self._projected(points, box, pulled, metric, control, max(accuracy, _EXACT))

    def sums(self, points: Array, controls: Array) -> Array:
        """Return PᵀF."""
        return self.rows.total(self.mesh.entries.sums(points, controls))

    def rough_cost(self, points: Array, responses: Array, controls: Array) -> Array:
        """Return what `Optimum.rough` is the rule's sum for."""
        entries = self.mesh.entries
        slope = self._penalised(points, controls) / 2 - entries.pulled(points, responses)
        weights = entries.limits.weights.unless_constant(points)
        return self.rows.total(np.vecdot(controls, slope) + np.vecdot(weights, np.abs(controls)))

    def normed(self, controls: Array) -> Array:
        """Return Y F for each row F."""
        return self._norm(controls.T).T

    def _projected(
        self, points: Array, box: Box, pulled: Array, metric: Array, control: Array, accuracy: float
    ) -> Array:
        ahead = control
        for _ in range(_MOST_STEPS):
            last = control
            control = box.nearest(
                ahead + (pulled - self._penalised(points, ahead)) / metric, metric
            )
            step = control - ahead
            moved, size = self.rows.total(np.array([np.vecdot(x, x) for x in (step, control)]))
            if (moved <= accuracy**2 * size).all():
                return control
            ahead = control + _MOMENTUM * (control - last)
        point = points[np.argmax(moved > accuracy**2 * size)].tolist()
        raise RuntimeError(f"the projection onto the bounds did not converge at μ = {point}")

    def _penalised(self, points: Array, controls: Array) -> Array:
        thetas = self.mesh.entries.penalty.coefficients(points).T
        images = np.zeros(controls.shape)
        for theta, term in zip(thetas, self._penalties, strict=True):
            images += theta[:, None] * term(controls.T).T
        return images

    @cached_property
    def _penalties(self) -> list[Product]:
        return [self._product(term) for term in self.mesh.entries.penalty.terms]

    @cached_property
    def _norm(self) -> Product:
        return self._product(self.mesh.norm)

    def _product(self, values: Array) -> Product:
        if self.mesh.entries.is_diagonal:
            return lambda columns: (values.T * columns.T).T
        from scipy import sparse

        (count, width), neighbours = values.shape, self.mesh.entries.neighbours
        parts = values.flatten(), neighbours.flatten(), width * np.arange(count + 1)
        return self.rows.product(sparse.csr_array(parts, shape=(count, self.rows.size)))
