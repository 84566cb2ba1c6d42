"""What fine and multiscale models share: solving in a trial space, and reading off the results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array, apply, weights
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.parallel import collective, total
from fx_l2rom.models.checkpoint import Checkpoint, digest
from fx_l2rom.optimality.assembly import Operators
from fx_l2rom.optimality.elimination import Eliminated, SchurComplement
from fx_l2rom.optimality.recycling import Recycler, sweep_order
from fx_l2rom.optimality.saddle import SaddleSolver
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.reduced.solution import Solution

_POINTS_PER_CHECKPOINT = 16


class Model(ABC):
    """A full-order model. Its methods are collective, and give every rank the same numbers.

    The names with an underscore are how the package's other parts reach it.
    """

    _operators: Operators
    _schur: SchurComplement
    _system: Eliminated  # in the trial space, either distributed or whole on every rank
    _solver: SaddleSolver
    _checkpoint: Checkpoint | None
    _description: str

    @property
    def problem(self) -> ControlProblem:
        """The problem that is solved."""
        return self._operators.problem

    @property
    def parameters(self) -> Parameters:
        """The problem's parameters."""
        return self.problem.parameters

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self._operators.outputs.names

    @property
    def dofs(self) -> int:
        """The dimension of the space that the state is sought in, without Dirichlet dofs."""
        return self._system.size

    @property
    def iterations(self) -> int:
        """The GMRES iterations of this rank's last solve; 0 if it was direct."""
        return self._solver.iterations

    def solve(self, point: ArrayLike) -> Solution[fem.Function]:
        """Return the optimal state, control, adjoint and cost at one point, shape (d,)."""
        points, _ = self.parameters.batch(point)
        if len(points) != 1:
            raise ValueError(f"solve takes one point, not {len(points)}; output takes many")
        self._require_same(points)
        operators = self._operators
        control, state, adjoint = self._unknowns(points[0], keep=False)
        penalty = weights([operators.penalty], points).item()
        local = penalty * control @ apply(operators.control_mass, control) / 2
        local += state @ (apply(operators.observed_mass, state) / 2 - operators.target(points)[0])
        cost = operators.comm.allreduce(local) + operators.cost_offset(points)[0]
        states, controls = operators.states, operators.controls
        fields = {
            "state": states.wrap(states.embed(state) + operators.lift(points)[0]),
            "control": controls.wrap(controls.embed(control)),
            "adjoint": states.wrap(states.embed(adjoint)),
        }
        for name, function in fields.items():
            function.name = name
        return Solution(**fields, cost=max(float(cost), 0.0))

    def output(self, points: ArrayLike, *, progress: Callable[[], None] | None = None) -> Array:
        """Return the outputs at `points` (n, d), shape (n, outputs); one point gives (outputs,).

        Each solve starts from the earlier ones of the same call, so one call with many points is
        faster than many calls. `progress` is called once for each point.
        """
        batch, single = self.parameters.batch(points)
        self._require_same(batch)
        values = np.empty((len(batch), len(self.names)))
        recycler = Recycler(self._system) if len(batch) > 2 * self._concurrent_solves else None
        step = max(_POINTS_PER_CHECKPOINT, self._concurrent_solves)
        order = sweep_order(batch, spanning=12 * self._concurrent_solves)
        for start in range(0, len(batch), step):
            chunk = order[start : start + step]
            values[chunk] = self._outputs(batch[chunk], recycler, progress or (lambda: None))
        return values[0] if single else values

    @abstractmethod
    def _prolong(self, coefficients: Array) -> Array:
        """Map vectors of the trial space to fine unknowns."""

    @abstractmethod
    def _restrict(self, functionals: Array) -> Array:
        """Apply the transpose of `_prolong`."""

    @property
    @abstractmethod
    def _keys(self) -> Index:
        """Numbers of this rank's entries in the trial space, the same for every partition."""

    def _unknowns(self, point: Array, *, keep: bool = True) -> tuple[Array, Array, Array]:
        """Return the fine F, U and Λ. `keep` passes the solve through the checkpoint."""

        def solve() -> Array:
            with self._apart():
                return np.column_stack(self._solver.solve(point))

        pair = self._remembered(f"snapshot-{digest(point)}", self._keys, solve) if keep else solve()
        state, adjoint = self._prolong(pair).T
        pulled = self._operators.coupling.at(point, transpose=True)(adjoint)
        penalty = weights([self._operators.penalty], point[None]).item()
        return self._schur.mass_inverse(pulled) / penalty, state, adjoint

    @property
    def _concurrent_solves(self) -> int:
        """How many solves can run side by side."""
        return self._operators.comm.size // self._system.comm.size

    def _apart(self) -> AbstractContextManager[None]:
        """Share the errors of solves that each rank does alone."""
        return collective(self._operators.comm) if self._concurrent_solves > 1 else nullcontext()

    def _outputs(self, points: Array, recycler: Recycler | None, tick: Callable[[], None]) -> Array:
        comm, concurrent = self._operators.comm, self._concurrent_solves
        ticks = 0

        def compute() -> Array:
            nonlocal ticks
            values = np.zeros((len(points), len(self.names)))
            with self._apart():
                for k in range(comm.rank % concurrent, len(points), concurrent):
                    values[k] = self._system.outputs(
                        points[k], *self._solver.solve(points[k], recycler)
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
        if self._checkpoint is None:
            return compute()
        if (stored := self._checkpoint.load(name, keys)) is not None:
            places, rows = stored
            return rows[np.argsort(places)]
        values = compute()
        is_copy = (whole or self._concurrent_solves > 1) and self._operators.comm.rank > 0
        self._checkpoint.save(name, *((keys[:0], values[:0]) if is_copy else (keys, values)))
        return values

    def _require_same(self, points: Array) -> None:
        if len(set(self._operators.comm.allgather(digest(points)))) > 1:
            raise ValueError("the ranks passed different points; draw them with the same seed")
