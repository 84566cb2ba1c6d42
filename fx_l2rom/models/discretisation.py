"""A trial space with its solver: what reductions know of a full model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.distributed.parallel import collective, total
from fx_l2rom.models.checkpoint import Checkpoint, digest
from fx_l2rom.models.setup import Setup
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.saddle import SaddleSolver
from fx_l2rom.optimality.sweep import Sweep
from fx_l2rom.optimality.system import Triple

_POINTS_AT_ONCE = 16  # for one block solve, and between two checkpoints


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Every method is collective. Ranks that hold the solved system whole work side by side."""

    setup: Setup
    space: TrialSpace
    solver: SaddleSolver
    checkpoint: Checkpoint | None

    @property
    def operators(self) -> Operators:
        return self.setup.operators

    def snapshot(self, point: Array, *, keep: bool = True) -> Triple:
        """Return the fine F, U and Λ. `keep` passes the solve through the checkpoint."""

        def solve() -> list[Array]:
            with self._apart():
                control, state, adjoint = self.solver.solve(point)
            return [control, np.column_stack([state, adjoint])]

        if keep and self.checkpoint is not None:
            is_whole = self._concurrent_solves > 1
            keys = self.space.solved_keys
            control, pair = self._remembered(f"snapshot-{digest(point)}", keys, solve, is_whole)
        else:
            control, pair = solve()
        return self.space.expand(point, Triple(control, *pair.T))

    def snapshots(self, points: Array) -> list[Triple]:
        """Return the fine unknowns at a few points, past the checkpoint."""
        comm, concurrent = self.operators.comm, self._concurrent_solves
        with self._apart():
            own = [self.solver.solve(p) for p in points[comm.rank % concurrent :: concurrent]]
        shares = comm.allgather(own) if concurrent > 1 else [own]
        return [
            self.space.expand(point, shares[k % concurrent][k // concurrent])
            for k, point in enumerate(points)
        ]

    def outputs(self, points: Array, tick: Callable[[], None]) -> Array:
        """Return the outputs at `points` (n, d). Each solve draws on the earlier ones."""
        values = np.empty((len(points), len(self.operators.system.outputs.names)))
        concurrent = self._concurrent_solves
        sweep = self.sweep() if len(points) > 2 * concurrent else None
        # Neighbours in this order can share a factor.
        order = np.lexsort([np.arange(len(points)), *points.T[::-1]])
        step = _POINTS_AT_ONCE * concurrent
        for start in range(0, len(points), step):
            chunk = order[start : start + step]
            values[chunk] = self._outputs(points[chunk], sweep)
            for _ in chunk:
                tick()
        return values

    def sweep(self, guide: Inverse | None = None) -> Sweep:
        """Return a solver for many points of the solved system."""
        return Sweep(self.space.solved, self.solver, self.space.solved_keys[1], guide)

    def require_same(self, points: Array) -> None:
        """Refuse points that differ between the ranks."""
        if len(set(self.operators.comm.allgather((len(points), digest(points))))) > 1:
            raise ValueError("the ranks passed different points; draw them with the same seed")

    @property
    def _concurrent_solves(self) -> int:
        return self.operators.comm.size // self.space.solved.comm.size

    def _apart(self) -> AbstractContextManager[None]:
        """Share the errors of solves that each rank does alone."""
        return collective(self.operators.comm) if self._concurrent_solves > 1 else nullcontext()

    def _outputs(self, points: Array, sweep: Sweep | None) -> Array:
        comm, concurrent, system = self.operators.comm, self._concurrent_solves, self.space.solved

        def compute() -> list[Array]:
            values = np.zeros((len(points), len(system.outputs.names)))
            own = np.arange(comm.rank % concurrent, len(points), concurrent)
            with self._apart():
                solutions = (
                    sweep.solve(points[own]) if sweep else map(self.solver.solve, points[own])
                )
                for k, solution in zip(own, solutions, strict=True):
                    values[k] = system.outputs_at(points[k], solution)
            return [total(comm, values) if concurrent > 1 else values]

        name = f"outputs-{len(points)}-{digest(points)}"
        return self._remembered(name, [np.arange(len(points))], compute, is_whole=True)[0]

    def _remembered(
        self, name: str, keys: list[Index], compute: Callable[[], list[Array]], is_whole: bool
    ) -> list[Array]:
        """Load tables, or compute and store them. If they are whole, every rank has all rows."""
        if self.checkpoint is None:
            return compute()
        stored = [self.checkpoint.load(f"{name}-{k}", each) for k, each in enumerate(keys)]
        if all(stored):
            return [rows[np.argsort(places)] for places, rows in filter(None, stored)]
        tables = compute()
        written = slice(0 if is_whole and self.operators.comm.rank > 0 else None)
        for k, (each, table) in enumerate(zip(keys, tables, strict=True)):
            self.checkpoint.save(f"{name}-{k}", each[written], table[written])
        return tables
