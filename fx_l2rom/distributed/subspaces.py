"""The fields that make up a function space: one, or one for each element of a mixed space."""

from __future__ import annotations

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Subspace:
    """One field, in a `space` of its own."""

    space: fem.FunctionSpace
    entries: NDArray[np.int32]  # where its local entries lie in the whole space's vector
    first: int  # the number of its first component in the whole space's value

    @property
    def owned(self) -> NDArray[np.int32]:
        """The part of `entries` that this rank owns."""
        return self.entries[: owned_size(self.space)]


def subspaces(space: fem.FunctionSpace) -> list[Subspace]:
    """Take a space apart, down to fields that are not mixed. Collective."""
    if not space.ufl_element().is_mixed:
        layout = space.dofmap.index_map
        count = (layout.size_local + layout.num_ghosts) * space.dofmap.index_map_bs
        return [Subspace(space, np.arange(count, dtype=np.int32), 0)]
    parts, first = [], 0
    for index in range(space.num_sub_spaces):
        collapsed, (entries,) = space.sub(index).collapse()
        parts += [
            Subspace(p.space, entries[p.entries], first + p.first) for p in subspaces(collapsed)
        ]
        first += collapsed.value_size
    return parts


def owned_size(space: fem.FunctionSpace) -> int:
    """Return the number of this rank's entries in a vector of `space`."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def is_real(space: fem.FunctionSpace) -> bool:
    """Tell whether a space holds a few numbers, the same all over the mesh."""
    return bool(space.ufl_element().is_real)


def is_lagrange(space: fem.FunctionSpace) -> bool:
    """Tell whether a space is one scalar, vector or tensor field of values at nodes."""
    element = space.ufl_element()
    return not element.is_mixed and element.element_family == basix.ElementFamily.P
