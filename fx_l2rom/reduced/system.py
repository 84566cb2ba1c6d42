"""The separable system A(μ) x = B(μ), y = C(μ) x + D(μ)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.reduced.affine import Affine, chunks
from fx_l2rom.reduced.limited.entries import Rule
from fx_l2rom.reduced.limited.solver import LimitedSolver
from fx_l2rom.reduced.solver import Solver
from fx_l2rom.reduced.stiffness import ReducedHessianSolver, Stiffness

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class System:
    """A (n, n), B (n,), C (m, n) and D (m,), each affine in its own θ.

    `blocks` = (control size, state size) says that x = (F, U, Λ), n = control + 2 state, and
    A = [[R, Cᵀ, −Bᵀ], [C, M, Kᵀ], [−B, K, 0]], in the blocks of the optimality system.

    With a `rule` the control has bounds or sparsity, and x is no longer linear in B. The rule's
    entries then take the place of A's first block row and column. A K of many terms is not
    in `a` but in `stiffness`.
    """

    a: Affine
    b: Affine
    c: Affine
    d: Affine
    blocks: tuple[int, int] | None = None
    rule: Rule | None = None
    stiffness: Stiffness | None = None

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
        control, state = self.blocks or (-1, -1)
        if self.stiffness is not None and (self.stiffness.size != state or self.rule):
            raise ValueError(f"K does not fit the blocks {self.blocks}, or stands beside a rule")
        if self.rule is not None:
            modes, pulled = self.rule.modes.shape[1], self.rule.entries.pull.shape[1]
            if modes != control or pulled not in (state, 2 * state):
                raise ValueError(f"the rule does not fit the blocks {self.blocks}")

    @property
    def parts(self) -> tuple[Affine, Affine, Affine, Affine]:
        """A, B, C and D."""
        return self.a, self.b, self.c, self.d

    @property
    def thetas(self) -> set[Theta]:
        """All θ that a solve evaluates."""
        own = {theta for part in self.parts for theta in part.thetas}
        own |= set(self.stiffness.terms.thetas if self.stiffness else ())
        return own | (self.rule.entries.thetas if self.rule else set())

    @cached_property
    def limited(self) -> LimitedSolver:
        """The solver of a system with a rule."""
        assert self.rule is not None
        return LimitedSolver(self.a, self.b, self.rule)

    @property
    def order(self) -> int:
        """The size n of the state."""
        return self.b.shape[0]

    def plain(self, point: Array) -> System:
        """Return a system of A, B, C and D alone, which has the same x at `point`."""
        if self.stiffness is not None:
            return replace(self, a=self.stiffness.within(self.a), stiffness=None)
        if self.rule is None:
            return self
        points = point[None]
        lacking = self.a.times(points, self.states(points)) - self.b(points)
        return replace(self, b=self.b.plus([(ONE, lacking[0])]), rule=None)

    def chunks(self, count: int, *, matrices: bool = False) -> Iterator[slice]:
        """Cut `count` points into runs whose x and C, and on request A, take little memory."""
        rows = 1 + self.d.shape[0] + (self.order // 4 if matrices else 0)
        return chunks(count, (self.order + 1) * rows + self._room)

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
        for chunk in chunks(len(points), self.order + outputs.shape[1] + self._room):
            batch = points[chunk]
            values = self.c.times(batch, self._states(batch, self._output_solver)) + self.d(batch)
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
            x, moves = self._sensitivities(batch, derivatives)
            for j, ((_, _, c, d), moved) in enumerate(zip(derivatives, moves, strict=True)):
                change = c.times(batch, x) + d(batch) + moved
                gradients[chunk, :, j] = require_finite(change, batch, "gradient")
        return gradients

    def _sensitivities(
        self, points: Array, derivatives: list[list[Affine]]
    ) -> tuple[Array, Iterator[Array]]:
        """Return x, and C x′ for each parameter."""
        if self.rule is not None:
            optimum = self.limited(points)
            rates = (self.limited.derivatives(points, optimum, j) for j in range(points.shape[1]))
            return self.limited.states(optimum), (self.c.times(points, rate) for rate in rates)
        x = self._states(points)
        duals = self._dual_solver(points, self.c(points).swapaxes(1, 2)).swapaxes(1, 2)
        loads = [b(points) - a.times(points, x) for a, b, _, _ in derivatives]
        if self.stiffness is not None:
            loads = list(map(np.subtract, loads, self.stiffness.rates(points, x)))
        return x, (np.einsum("kij,kj->ki", duals, load) for load in loads)

    def _states(self, points: Array, solver: ReducedHessianSolver | None = None) -> Array:
        if self.rule is not None:
            return self.limited.states(self.limited(points))
        return (solver or self._solver)(points, self.b(points)[:, :, None])[:, :, 0]

    @cached_property
    def _room(self) -> int:
        """The numbers that a point takes beside its x."""
        return max(len(part.thetas) for part in self.parts) + (
            len(self.rule.entries) if self.rule else 0
        )

    @cached_property
    def _solver(self) -> Solver | ReducedHessianSolver:
        return ReducedHessianSolver(self.a, self.stiffness) if self.stiffness else Solver(self.a)

    @cached_property
    def _output_solver(self) -> ReducedHessianSolver | None:
        """One that spares the adjoint, if C does not see it."""
        if self.stiffness is None or self.c.terms[..., self.order - self.stiffness.size :].any():
            return None
        return ReducedHessianSolver(self.a, self.stiffness, has_adjoint=False)

    @cached_property
    def _dual_solver(self) -> Solver | ReducedHessianSolver:
        if self.stiffness:
            return self._solver  # A is symmetric.
        return Solver(Affine(self.a.thetas, self.a.terms.swapaxes(1, 2)))


def require_finite(values: Array, points: Array, what: str) -> Array:
    """Return `values`, which has one row a point, or name a point where it is not finite."""
    if not np.isfinite(values).all():
        point = points[np.argwhere(~np.isfinite(values))[0, 0]].tolist()
        raise RuntimeError(f"the {what} is not finite at μ = {point}")
    return values
