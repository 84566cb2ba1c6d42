"""The Galerkin projection onto controls Z and one space W for state and adjoint, as they grow.

A new basis vector is multiplied once by each term of the system. The images give the projected
matrix's new columns, and are also the functionals that the residuals are made of.
"""

from __future__ import annotations

import itertools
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
from fx_l2rom.reduced.stiffness import Stiffness
from fx_l2rom.reduced.system import System

_MANY_TERMS = 32  # of K, whose images or whole blocks would take up the memory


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

    @property
    def has_many_terms(self) -> bool:
        return len(self.operators.system.stiffness) > _MANY_TERMS

    def update(self) -> Iterator[list[Image]]:
        """Project onto the vectors that the bases have gained, and give their images.

        They come all at once, or where there are many terms a term at a time.
        """
        old, bases = self.sizes, self.bases
        self.sizes = (len(self.controls), len(self.states), len(self.states))
        groups = self._images(old)
        for images in groups if self.has_many_terms else [list(itertools.chain(*groups))]:
            products: dict[tuple[bool, int], Array] = {}
            for image in images:
                key, same = (
                    (image.row, image.block, image.theta),
                    (image.row > 0, id(image.columns)),
                )
                if same not in products:
                    products[same] = total(self.operators.comm, bases[image.row].T @ image.columns)
                term = np.zeros((self.sizes[image.row], self.sizes[image.block]))
                term[: old[image.row], : old[image.block]] = self._terms.get(key, 0.0)
                term[:, image.first :] = image.sign * products[same]
                self._terms[key] = term
            yield images
        for (row, block, theta), term in self._terms.items():
            mirror = self._terms[block, row, theta]
            term[old[row] :, : old[block]] = mirror[: old[block], old[row] :].T

    def stiffness(self) -> Stiffness:
        """Return the projected K alone."""
        system, size = self.operators.system, self.sizes[STATE]
        terms = np.reshape(
            [self._terms[ADJOINT, STATE, t] for t in system.stiffness.thetas],
            (len(system.stiffness), size, size),
        )
        return Stiffness.of(
            Affine(system.stiffness.thetas, terms), is_symmetric=system.structure.is_symmetric
        )

    def system(self, *, is_apart: bool = False) -> System:
        """Return the projected system, with the problem's outputs. K may be kept `is_apart`."""
        fine, ends = self.operators.system, np.cumsum([0, *self.sizes])
        order, pairs = ends[-1], []
        for (row, block, theta), term in self._terms.items():
            if is_apart and {row, block} == {STATE, ADJOINT}:
                continue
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
        parts = a, along(fine.right), along(outputs.on), outputs.offset
        return System(*parts, self.sizes[:2], stiffness=self.stiffness() if is_apart else None)

    def selectors(self) -> list[Array]:
        """Return the matrices that take F, U and Λ from the reduced vector."""
        return np.split(np.eye(sum(self.sizes)), np.cumsum(self.sizes[:2]))

    def _images(self, old: tuple[int, int, int]) -> Iterator[list[Image]]:
        """Give those of each term, and of its mirror image."""
        system = self.operators.system
        for row, block, sign, matrix, is_transposed in system.blocks():
            for theta, term in () if is_transposed else matrix.items():
                columns = apply(term, self.bases[block][:, old[block] :])
                images = [Image(row, block, old[block], theta, sign, columns)]
                if row != block:
                    if matrix is not system.stiffness or not system.structure.is_symmetric:
                        columns = apply(term, self.bases[row][:, old[row] :], transpose=True)
                    images.append(Image(block, row, old[row], theta, sign, columns))
                yield images
