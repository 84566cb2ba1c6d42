"""The separable system A(μ) x = B(μ), y = C(μ) x + D(μ)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Affine, chunks
from fx_l2rom.reduced.solver import Solver

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class System:
    """A (n, n), B (n,), C (m, n) and D (m,), each affine in its own θ.

    `blocks` = (control size, state size) says that x = (F, U, Λ), n = control + 2 state, and
    A = [[R, Cᵀ, −Bᵀ], [C, M, Kᵀ], [−B, K, 0]], in the blocks of the optimality system.
    """

    a: Affine
    b: Affine
    c: Affine
    d: Affine
    blocks: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        a, b, c, d = (part.shape for part in self.parts)
        if len(b) != 1 or len(d) != 1 or a != b + b or c != d + b:
            raise ValueError(
                f"A, B, C and D must have shapes (n, n), (n,), (m, n) and (m,), "
                f"not {a}, {b}, {c} and {d}"
            )
        if self.order and not self.a.thetas:
            raise ValueError(f"A has order {self.order} but no terms")
        for name, part in zip("ABCD", self.parts, strict=True):
            if not np.isfinite(part.terms).all():
                raise ValueError(f"the terms of {name} are not all finite")
        if self.blocks is not None:
            control, state = map(int, self.blocks)
            if min(control, state) < 0 or control + 2 * state != self.order:
                raise ValueError(f"blocks {self.blocks} do not make up order {self.order}")
            object.__setattr__(self, "blocks", (control, state))

    @property
    def parts(self) -> tuple[Affine, Affine, Affine, Affine]:
        """A, B, C and D."""
        return self.a, self.b, self.c, self.d

    @property
    def order(self) -> int:
        """The size n of the state."""
        return self.b.shape[0]

    def chunks(self, count: int, *, matrices: bool = False) -> Iterator[slice]:
        """Cut `count` points into runs whose x and C, and on request A, take little memory."""
        rows = 1 + self.d.shape[0] + (self.order // 4 if matrices else 0)
        return chunks(count, (self.order + 1) * rows + self._most_thetas)

    def states(self, points: Array) -> Array:
        """Return x at `points` (k, d), shape (k, n)."""
        states = np.empty((len(points), self.order))
        for chunk in self.chunks(len(points)):
            states[chunk] = self._states(points[chunk])
        return states

    def outputs(self, points: Array) -> Array:
        """Return y at `points` (k, d), shape (k, m)."""
        outputs = np.empty((len(points), *self.d.shape))
        # C is never formed, so a point takes little more than its x and y.
        for chunk in chunks(len(points), self.order + outputs.shape[1] + self._most_thetas):
            batch = points[chunk]
            values = self.c.times(batch, self._states(batch)) + self.d(batch)
            outputs[chunk] = require_finite(values, batch, "output")
        return outputs

    def gradients(self, points: Array) -> Array:
        """Return ∂y/∂μ at `points` (k, d), shape (k, m, d).

        With the dual states Z = A⁻ᵀ Cᵀ, each derivative is C′x + D′ + Zᵀ(B′ − A′x).
        """
        count, dimension = points.shape
        derivatives = [[part.derivative(j) for part in self.parts] for j in range(dimension)]
        gradients = np.empty((count, *self.d.shape, dimension))
        for chunk in self.chunks(count, matrices=True):
            batch = points[chunk]
            x = self._states(batch)
            duals = self._dual_solver(batch, self.c(batch).swapaxes(1, 2)).swapaxes(1, 2)
            for j, (a, b, c, d) in enumerate(derivatives):
                change = c.times(batch, x) + d(batch)
                change += np.einsum("kij,kj->ki", duals, b(batch) - a.times(batch, x))
                gradients[chunk, :, j] = require_finite(change, batch, "gradient")
        return gradients

    def _states(self, points: Array) -> Array:
        return self._solver(points, self.b(points)[:, :, None])[:, :, 0]

    @cached_property
    def _most_thetas(self) -> int:
        return max(len(part.thetas) for part in self.parts)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.a)

    @cached_property
    def _dual_solver(self) -> Solver:
        return Solver(Affine(self.a.thetas, self.a.terms.swapaxes(1, 2)))


def require_finite(values: Array, points: Array, what: str) -> Array:
    """Return `values`, which has one row a point, or name a point where it is not finite."""
    if not np.isfinite(values).all():
        point = points[np.argwhere(~np.isfinite(values))[0, 0]].tolist()
        raise RuntimeError(f"the {what} is not finite at μ = {point}")
    return values
