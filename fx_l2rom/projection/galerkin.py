"""The Galerkin projection onto controls Z and one space W for state and adjoint, as they grow.

A new basis vector is multiplied once by each term of the system. The images give the projected
matrix's new columns, and are also the functionals that the residuals are made of.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.system import ADJOINT, STATE
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.projection.energy import Energy
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.system import System


@dataclass(frozen=True, eq=False)
class Image:
    """The unknowns of `block` from `first` on add sign θ(μ) `columns` to the equation `row`."""

    row: int
    block: int
    first: int
    theta: Theta
    sign: float
    columns: Array


class Galerkin:
    """Z is orthonormal in L², and W in the energy norm."""

    def __init__(self, operators: Operators, energy: Energy) -> None:
        self.operators = operators
        self.controls, self.states = Basis(operators.control_mass), Basis(energy.fine)
        self.sizes = (0, 0, 0)  # of the part that is projected
        self._terms: dict[tuple[int, int, Theta], Array] = {}

    @property
    def bases(self) -> tuple[Array, Array, Array]:
        """The vectors of F, U and Λ."""
        return self.controls.vectors, self.states.vectors, self.states.vectors

    def update(self) -> list[Image]:
        """Project onto the vectors that the bases have gained, and return their images."""
        old, bases = self.sizes, self.bases
        self.sizes = (len(self.controls), len(self.states), len(self.states))
        images = list(self._images(old))
        for image in images:
            key = (image.row, image.block, image.theta)
            term = np.zeros((self.sizes[image.row], self.sizes[image.block]))
            term[: old[image.row], : old[image.block]] = self._terms.get(key, 0.0)
            projected = total(self.operators.comm, bases[image.row].T @ image.columns)
            term[:, image.first :] = image.sign * projected
            self._terms[key] = term
        for (row, block, theta), term in self._terms.items():
            mirror = self._terms[block, row, theta]
            term[old[row] :, : old[block]] = mirror[: old[block], old[row] :].T
        return images

    def system(self) -> System:
        """Return the projected system, with the problem's outputs."""
        fine, ends = self.operators.system, np.cumsum([0, *self.sizes])
        order, pairs = ends[-1], []
        for (row, block, theta), term in self._terms.items():
            whole = np.zeros((order, order))
            whole[ends[row] : ends[row + 1], ends[block] : ends[block + 1]] = term / 2
            pairs.append((theta, whole + whole.T))

        def along(parts: tuple[Affine, ...]) -> Affine:
            return Affine.of(
                (
                    (theta, total(fine.comm, term @ basis) @ rows)
                    for part, basis, rows in zip(parts, self.bases, self.selectors(), strict=True)
                    for theta, term in part.items()
                ),
                (*parts[0].shape[:-1], order),
            )

        a, outputs = Affine.of(pairs, (order, order)), fine.outputs
        return System(a, along(fine.right), along(outputs.on), outputs.offset, self.sizes[:2])

    def selectors(self) -> list[Array]:
        """Return the matrices that take F, U and Λ from the reduced vector."""
        return np.split(np.eye(sum(self.sizes)), np.cumsum(self.sizes[:2]))

    def _images(self, old: tuple[int, int, int]) -> Iterator[Image]:
        system = self.operators.system
        forward: dict[Theta, Array] = {}
        for row, block, sign, matrix, is_transposed in system.blocks():
            new = self.bases[block][:, old[block] :]
            for theta, term in matrix.items():
                if (row, block) == (STATE, ADJOINT) and system.structure.is_symmetric:
                    columns = forward[theta]
                else:
                    columns = apply(term, new, transpose=is_transposed)
                if (row, block) == (ADJOINT, STATE):
                    forward[theta] = columns
                yield Image(row, block, old[block], theta, sign, columns)
