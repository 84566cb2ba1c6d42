"""A field in reduced coordinates, and the space that it lives in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.limited.control import Control, MeshEntries, Product, Rows
from fx_l2rom.reduced.limited.solver import Optimum
from fx_l2rom.reduced.mesh import StoredMesh, StoredPart
from fx_l2rom.reduced.system import System

Array = NDArray[np.float64]


class FieldSpace(Rows, Protocol):
    """A finite element space, live under DOLFINx or stored as arrays."""

    @property
    def ranks(self) -> int:
        """The number of ranks that share the rows."""

    @property
    def is_loaded(self) -> bool:
        """Whether the field came from a file."""

    def wrap(self, values: Array) -> Any:
        """Turn this rank's entries into a Function if live (collective), or an array if stored."""

    def nodal(self, basis: Array) -> tuple[FieldSpace, Array]:
        """Return the same fields as values at nodes, which moments are not (collective)."""

    def gather(self, basis: Array) -> tuple[StoredSpace, Array] | None:
        """Give rank 0 the space and all rows, in an order free of the rank count (collective)."""

    def on_root(self, action: Callable[[], None]) -> None:
        """Run `action` on rank 0, and raise its error on all ranks."""


@dataclass(frozen=True, eq=False)
class StoredSpace:
    """The dofs' coordinates (dofs, gdim). Entry dof * block_size + component belongs to a dof.

    A mixed space has a row for each entry, and `components` numbers these within its value.
    A file of format 1 has neither `mesh` nor `parts`.
    """

    coordinates: Array
    block_size: int
    components: NDArray[np.int64] | None = None
    mesh: StoredMesh | None = None
    parts: tuple[StoredPart, ...] = ()

    def __post_init__(self) -> None:
        if self.coordinates.shape[1:] not in ((1,), (2,), (3,)) or self.block_size < 1:
            raise ValueError(
                f"a space needs coordinates (dofs, gdim) and a positive block size, "
                f"not {self.coordinates.shape} and {self.block_size}"
            )
        if not np.isfinite(self.coordinates).all():
            raise ValueError("the coordinates of a space must be finite")
        if self.components is not None and (
            self.components.shape != self.coordinates.shape[:1] or self.components.dtype.kind != "i"
        ):
            raise ValueError("a mixed space needs one component for each row of its coordinates")
        if self.mesh is None and not self.parts:
            return
        entries = self.size
        if self.mesh is None or sum(part.nodes * part.size for part in self.parts) != entries:
            raise ValueError(f"a space needs a mesh, and parts that make up its {entries} entries")
        if any((len(p.cells), len(p.weights)) != self.mesh.corners.shape for p in self.parts):
            raise ValueError("the parts of a space must have the cells and corners of its mesh")

    @property
    def ranks(self) -> int:
        """One: every process has all rows."""
        return 1

    @property
    def is_loaded(self) -> bool:
        """True: only a file or a pickle gives stored fields."""
        return True

    def wrap(self, values: Array) -> Array:
        """Return shape (dofs,), or (dofs, block_size) for a vector field."""
        return values if self.block_size == 1 else values.reshape(-1, self.block_size)

    def nodal(self, basis: Array) -> tuple[StoredSpace, Array]:
        """Return the space and the basis, which are values at nodes already."""
        return self, basis

    def gather(self, basis: Array) -> tuple[StoredSpace, Array]:
        """Return the space and the basis, which are whole already."""
        return self, basis

    def on_root(self, action: Callable[[], None]) -> None:
        """Run `action`."""
        action()

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.coordinates) * self.block_size

    def total(self, local: Array) -> Array:
        """Return the array, since this process has all entries."""
        return local

    joined = total

    def product(self, rows: Any) -> Product:
        """Return the action of a sparse matrix."""
        return rows.dot


@dataclass(frozen=True, eq=False)
class Departure:
    """How far a fitted field is from the projected one, both in one L²-orthonormal basis."""

    own: Array  # (k, m): from the fitted field's coordinates
    projected: Affine  # (k, order + 1): from the projected system's (x, 1)

    def __post_init__(self) -> None:
        if self.own.ndim != 2 or self.projected.shape[:-1] != self.own.shape[:1]:
            raise ValueError(f"shapes {self.own.shape} and {self.projected.shape} do not agree")
        if not (np.isfinite(self.own).all() and np.isfinite(self.projected.terms).all()):
            raise ValueError("a departure must be finite")

    @classmethod
    def of(cls, own: Array, other: Array, projected: System) -> Departure:
        """Take the coordinates of the fitted basis and of the `projected` field's."""
        order, shape = projected.order, (len(own), projected.order + 1)
        pairs = [(t, np.pad(other @ c, ((0, 0), (0, 1)))) for t, c in projected.c.items()]
        pairs += [
            (t, np.pad(other @ d[:, None], ((0, 0), (order, 0)))) for t, d in projected.d.items()
        ]
        return cls(own, Affine.of(pairs, shape))


@dataclass(frozen=True, eq=False)
class Field:
    """The field basis @ system.outputs(μ).

    `basis` (entries, m) has this rank's rows, and `gram` (m, m) is its global L² Gram matrix.
    A control with bounds or sparsity has `limited` entries, from which its values come. The linear
    field then only comes near them, and serves the error bounds.
    """

    system: System
    basis: Array
    gram: Array
    space: FieldSpace
    departure: Departure | None = None  # if the field is fitted
    limited: MeshEntries | None = None

    def __post_init__(self) -> None:
        (size,) = self.system.d.shape
        rows = self.basis.shape[:1]
        if isinstance(self.space, StoredSpace):
            rows = (self.space.size,)
        if self.basis.shape != (*rows, size) or self.gram.shape != (size, size):
            raise ValueError(
                f"a field's basis and Gram matrix must have shapes {(*rows, size)} and "
                f"{(size, size)}, not {self.basis.shape} and {self.gram.shape}"
            )
        if self.departure is not None and self.departure.own.shape[1] != size:
            raise ValueError(f"a field's departure must have {size} columns")
        if self.limited is not None:
            self._check_limited(self.limited)
        # By columns, a single query's product takes two thirds of the time.
        object.__setattr__(self, "basis", np.asfortranarray(self.basis))

    @cached_property
    def on_mesh(self) -> Control:
        """The way to the values of a `limited` field."""
        assert self.limited is not None
        return Control(self.limited, self.space)

    def norms(self, points: Array, reduced: Array | None = None) -> Array:
        """Return the L² norms at `points` (n, d); `reduced` spares a projected field its solves."""
        return self.lengths(self._coordinates(points, reduced))

    def lengths(self, coordinates: Array) -> Array:
        """Return the L² norm of the field for each row of `coordinates`."""
        return np.sqrt(np.abs((coordinates @ self.gram * coordinates).sum(axis=1)))

    def distances(self, points: Array, reduced: Array) -> Array:
        """Return the L² distances from the projected field, whose system gives `reduced`."""
        if self.departure is None:
            return np.zeros(len(points))
        projected = self.departure.projected.times(
            points, np.pad(reduced, ((0, 0), (0, 1)), constant_values=1)
        )
        return np.linalg.norm(
            self.system.outputs(points) @ self.departure.own.T - projected, axis=1
        )

    def values(
        self, points: Array, control: Field | None = None, reduced: Array | None = None
    ) -> Array:
        """Return this rank's entries at `points` (n, d), shape (n, entries).

        If the model's `control` is limited, state and adjoint answer to its values on the mesh and
        not to the rule's, which is collective. `reduced` spares a projected field its solves.
        """
        control = self if self.limited else control
        if control is None or control.limited is None:
            return self._coordinates(points, reduced) @ self.basis.T
        values = np.empty((len(points), len(self.basis)))
        for chunk in control.on_mesh.chunks(len(points)):
            batch, optimum = points[chunk], self.system.limited(points[chunk])
            own = control.on_mesh.values(batch, optimum)
            if control is not self:
                x = self.system.limited.states(optimum) + control.correction(batch, optimum, own)
                own = self._coordinates(batch, x) @ self.basis.T
            values[chunk] = own
        return values

    def correction(self, points: Array, optimum: Optimum, values: Array) -> Array:
        """Return the change of x that this control's `values` on the mesh ask for (collective)."""
        sums = self.on_mesh.sums(points, values)
        step = self.system.limited.correction(points, optimum, sums)[1]
        return np.pad(step, ((0, 0), (self.system.order - step.shape[1], 0)))

    def at(self, point: Array, control: Field | None = None) -> Any:
        """Return the field at `point` (d,)."""
        return self.space.wrap(self.values(point[None], control)[0])

    def active(self, point: Array) -> Any:
        """Return the field that tells which bounds hold the control at `point`, or None."""
        if self.limited is None:
            return None
        points = point[None]
        sides = self.limited.entries.limits.at(points).active(self.values(points))[0]
        return self.space.wrap(sides * self.limited.is_unknown)

    def stored(self) -> Field | None:
        """Return the whole field as plain arrays on rank 0, and None elsewhere (collective)."""
        whole = self.space.gather(self.table())
        return None if whole is None else self.with_table(whole[1], whole[0])

    def table(self) -> Array:
        """Return side by side all arrays that have a row for each entry."""
        return np.hstack([self.basis, self.limited.table()]) if self.limited else self.basis

    def with_table(self, table: Array, space: FieldSpace) -> Field:
        """Return the field whose `table` has been moved to the rows of `space` (collective)."""
        basis, rest = np.split(table, self.basis.shape[1:], axis=1)
        limited = self.limited and self.limited.with_table(rest, space)
        return replace(self, basis=basis, space=space, limited=limited)

    def _coordinates(self, points: Array, reduced: Array | None) -> Array:
        if reduced is None or self.departure is not None:
            return self.system.outputs(points)
        return self.system.c.times(points, reduced) + self.system.d(points)

    def _check_limited(self, limited: MeshEntries) -> None:
        rule, entries, places = self.system.rule, limited.entries, limited.places
        if rule is None or entries.pull.shape != (len(self.basis), rule.entries.pull.shape[1]):
            raise ValueError("a field's limited entries do not fit its basis and its rule")
        if places is not None and ((places < -1) | (places >= len(rule.entries))).any():
            raise ValueError("a field's entries name places that its rule does not have")
        if isinstance(self.space, StoredSpace):
            entries.require_whole()
