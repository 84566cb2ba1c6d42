"""A trial space with its system and solver: what reductions know of a full model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fx_l2rom.distributed.algebra import Array, weights
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.parallel import collective, total
from fx_l2rom.models.checkpoint import Checkpoint, digest
from fx_l2rom.optimality.assembly import Operators
from fx_l2rom.optimality.elimination import Eliminated, SchurComplement
from fx_l2rom.optimality.recycling import Recycler, sweep_order
from fx_l2rom.optimality.saddle import SaddleSolver

_POINTS_PER_CHECKPOINT = 16


class TrialSpace(Protocol):
    """The space in which state and adjoint are sought."""

    @property
    def description(self) -> str:
        """What error bounds call the model."""

    @property
    def keys(self) -> Index:
        """Numbers of this rank's coefficients, the same for every partition."""

    def prolong(self, coefficients: Array) -> Array:
        """Map coefficients to fine unknowns."""

    def restrict(self, functionals: Array) -> Array:
        """Apply the transpose of the prolongation."""


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Every method is collective. `system` is either distributed or whole on every rank."""

    operators: Operators
    schur: SchurComplement
    space: TrialSpace
    system: Eliminated
    solver: SaddleSolver
    checkpoint: Checkpoint | None

    def snapshot(self, point: Array, *, keep: bool = True) -> tuple[Array, Array, Array]:
        """Return the fine F, U and Λ. `keep` passes the solve through the checkpoint."""

        def solve() -> Array:
            with self._apart():
                return np.column_stack(self.solver.solve(point))

        name = f"snapshot-{digest(point)}"
        pair = self._remembered(name, self.space.keys, solve) if keep else solve()
        state, adjoint = self.space.prolong(pair).T
        pulled = self.operators.coupling.at(point, transpose=True)(adjoint)
        penalty = weights([self.operators.penalty], point[None]).item()
        return self.schur.mass_inverse(pulled) / penalty, state, adjoint

    def outputs(self, points: Array, tick: Callable[[], None]) -> Array:
        """Return the outputs at `points` (n, d). Each solve starts from the earlier ones."""
        values = np.empty((len(points), len(self.operators.outputs.names)))
        concurrent = self._concurrent_solves
        recycler = Recycler(self.system) if len(points) > 2 * concurrent else None
        step = max(_POINTS_PER_CHECKPOINT, concurrent)
        order = sweep_order(points, spanning=12 * concurrent)
        for start in range(0, len(points), step):
            chunk = order[start : start + step]
            values[chunk] = self._outputs(points[chunk], recycler, tick)
        return values

    def require_same(self, points: Array) -> None:
        """Refuse points that differ between the ranks."""
        if len(set(self.operators.comm.allgather(digest(points)))) > 1:
            raise ValueError("the ranks passed different points; draw them with the same seed")

    @property
    def _concurrent_solves(self) -> int:
        """How many solves can run side by side."""
        return self.operators.comm.size // self.system.comm.size

    def _apart(self) -> AbstractContextManager[None]:
        """Share the errors of solves that each rank does alone."""
        return collective(self.operators.comm) if self._concurrent_solves > 1 else nullcontext()

    def _outputs(self, points: Array, recycler: Recycler | None, tick: Callable[[], None]) -> Array:
        comm, concurrent = self.operators.comm, self._concurrent_solves
        ticks = 0

        def compute() -> Array:
            nonlocal ticks
            values = np.zeros((len(points), len(self.operators.outputs.names)))
            with self._apart():
                for k in range(comm.rank % concurrent, len(points), concurrent):
                    values[k] = self.system.outputs(
                        points[k], *self.solver.solve(points[k], recycler)
                    )
                    ticks += 1
                    tick()
            return total(comm, values) if concurrent > 1 else values

        values = self._remembered(
            f"outputs-{digest(points)}", np.arange(len(points)), compute, whole=True
        )
        for _ in range(len(points) - ticks):
            tick()
        return values

    def _remembered(
        self, name: str, keys: Index, compute: Callable[[], Array], *, whole: bool = False
    ) -> Array:
        """Load rows from the checkpoint, or compute and store them. All ranks hold `whole` rows."""
        if self.checkpoint is None:
            return compute()
        if (stored := self.checkpoint.load(name, keys)) is not None:
            places, rows = stored
            return rows[np.argsort(places)]
        values = compute()
        is_copy = (whole or self._concurrent_solves > 1) and self.operators.comm.rank > 0
        self.checkpoint.save(name, *((keys[:0], values[:0]) if is_copy else (keys, values)))
        return values
