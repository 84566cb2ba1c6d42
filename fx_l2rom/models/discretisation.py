"""A trial space with its solver: what reductions know of a full model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.distributed.parallel import collective, total
from fx_l2rom.models.checkpoint import Checkpoint, digest
from fx_l2rom.models.response import Response
from fx_l2rom.models.setup import Setup
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.saddle import Solver
from fx_l2rom.optimality.sweep import Sweep
from fx_l2rom.optimality.system import Triple

_POINTS_AT_ONCE = 16  # for one block solve, and between two checkpoints
_SMALL = 1500  # unknowns for each parameter, below which single solves were the quicker


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Every method is collective. Ranks that hold the solved system whole work side by side."""

    setup: Setup
    space: TrialSpace
    solver: Solver
    checkpoint: Checkpoint | None

    @property
    def operators(self) -> Operators:
        return self.setup.operators

    @cached_property
    def response(self) -> Response:
        """The solver for a control that is given."""
        return Response(self.operators, self.space, self.solver.choices)

    def snapshot(self, point: Array, *, keep: bool = True) -> Triple:
        """Return the fine F, U and Λ. `keep` passes the solve through the checkpoint."""
        name = f"snapshot-{digest(point)}" if keep else None
        (solution,), _ = self._solutions(name, lambda: [self.solver.solve(point)])
        return self.space.expand(point, solution)

    def approximations(self, sweep: Sweep, points: Array, accuracy: float) -> list[Triple]:
        """Return the fine unknowns at a few points to a relative `accuracy`, by the checkpoint."""
        name = f"approximations-{len(points)}-{digest(points)}-{accuracy:.0e}"
        solutions, is_stored = self._solutions(name, lambda: sweep.solve(points, accuracy))
        if is_stored:
            sweep.learn(solutions)
        return [self.space.expand(*each) for each in zip(points, solutions, strict=True)]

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

    def outputs_and_costs(self, points: Array, tick: Callable[[], None] = lambda: None) -> Array:
        """Return both side by side, from one solve at each point."""
        rows, sweep = [], self.sweep()
        # Reassembled operators are kept for one point.
        step = _POINTS_AT_ONCE if self.operators.is_affine else 1
        for start in range(0, len(points), step):
            chunk = points[start : start + step]
            with self._apart():
                solutions = sweep.solve(chunk)
            for point, solution in zip(chunk, solutions, strict=True):
                own, unknowns = self.operators.at(point), self.space.expand(point, solution)
                rows.append([*own.system.outputs_at(point, unknowns), own.cost_at(point, unknowns)])
                tick()
        return np.array(rows)

    def outputs(self, points: Array, tick: Callable[[], None]) -> Array:
        """Return the outputs at `points` (n, d). Each solve draws on the earlier ones."""
        values = np.empty((len(points), len(self.operators.system.outputs.names)))
        concurrent = self._concurrent_solves
        is_small = self.space.solved.size < _SMALL * points.shape[1]
        is_shared = len(points) > 2 * concurrent and self.operators.is_affine
        sweep = self.sweep(is_small=is_small) if is_shared else None
        # Neighbours in this order can share a factor.
        order = np.lexsort([np.arange(len(points)), *points.T[::-1]])
        step = _POINTS_AT_ONCE * concurrent
        for start in range(0, len(points), step):
            chunk = order[start : start + step]
            values[chunk] = self._outputs(points[chunk], sweep)
            for _ in chunk:
                tick()
        return values

    def sweep(self, guide: Inverse | None = None, *, is_small: bool = False) -> Sweep:
        """Return a solver for many points of the solved system."""
        keys = self.space.solved_keys[1]
        return Sweep(self.space.solved, self.solver, keys, guide, is_small=is_small)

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

    def _solutions(
        self, name: str | None, solve: Callable[[], list[Triple]]
    ) -> tuple[list[Triple], bool]:
        """Return solutions of the solved system, and whether they were stored under `name`."""
        keys = None if name is None or self.checkpoint is None else self.space.solved_keys
        if keys and (stored := self._load(name, keys)):
            controls, pairs = stored
            return [Triple(f, *pairs[:, k].T) for k, f in enumerate(controls.T)], True
        with self._apart():
            solutions = solve()
        if keys:
            controls = np.array([each.control for each in solutions]).T
            pairs = np.array([each[1:] for each in solutions]).transpose(2, 0, 1)
            self._save(name, keys, [controls, pairs], is_whole=self._concurrent_solves > 1)
        return solutions, False

    def _outputs(self, points: Array, sweep: Sweep | None) -> Array:
        comm, concurrent = self.operators.comm, self._concurrent_solves
        name, keys = f"outputs-{len(points)}-{digest(points)}", [np.arange(len(points))]
        if stored := self._load(name, keys):
            return stored[0]
        values = np.zeros((len(points), len(self.space.solved.outputs.names)))
        own = np.arange(comm.rank % concurrent, len(points), concurrent)
        with self._apart():
            solutions = sweep.solve(points[own]) if sweep else map(self.solver.solve, points[own])
            for k, solution in zip(own, solutions, strict=True):
                values[k] = self.space.at(points[k]).solved.outputs_at(points[k], solution)
        values = total(comm, values) if concurrent > 1 else values
        self._save(name, keys, [values], is_whole=True)
        return values

    def _load(self, name: str | None, keys: list[Index]) -> list[Array]:
        """Return a table for each set of `keys`, or none unless the checkpoint has them all."""
        if self.checkpoint is None:
            return []
        stored = [self.checkpoint.load(f"{name}-{k}", each) for k, each in enumerate(keys)]
        tables = [rows[np.argsort(places)] for places, rows in filter(None, stored)]
        return tables if len(tables) == len(keys) else []

    def _save(
        self, name: str | None, keys: list[Index], tables: list[Array], *, is_whole: bool
    ) -> None:
        """Store tables in the checkpoint, if there is one. Each rank has all of a whole table."""
        written = slice(0 if is_whole and self.operators.comm.rank > 0 else None)
        for k, (each, table) in enumerate(zip(keys, tables, strict=True)):
            if self.checkpoint is not None:
                self.checkpoint.save(f"{name}-{k}", each[written], table[written])
