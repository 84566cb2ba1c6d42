"""What fine and multiscale models share: solving in a trial space, and reading off the results."""

from __future__ import annotations

from collections.abc import Callable

from dolfinx import fem
from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.reduced.solution import Solution


class Model:
    """A full-order model. Its methods are collective, and give every rank the same numbers."""

    _discretisation: Discretisation

    @property
    def problem(self) -> ControlProblem:
        """The problem that is solved."""
        return self._discretisation.operators.problem

    @property
    def parameters(self) -> Parameters:
        """The problem's parameters."""
        return self.problem.parameters

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self._discretisation.operators.system.outputs.names

    @property
    def dofs(self) -> int:
        """The dimension of the space that the state is sought in, without Dirichlet dofs."""
        return self._discretisation.space.system.size

    @property
    def iterations(self) -> int:
        """The GMRES iterations of this rank's last solve, 0 if it was direct, or Newton's steps."""
        return self._discretisation.solver.iterations

    def solve(self, point: ArrayLike | None = None) -> Solution[fem.Function]:
        """Return the optimal state, control, adjoint and cost at one point, shape (d,).

        A problem without parameters needs no point.
        """
        points, _ = self.parameters.batch(point)
        if len(points) != 1:
            raise ValueError(f"solve takes one point, not {len(points)}; output takes many")
        self._discretisation.require_same(points)
        operators = self._discretisation.operators
        unknowns = self._discretisation.snapshot(points[0], keep=False)
        control, state, adjoint = operators.fields(points[0], unknowns)
        fields = {
            "state": operators.states.wrap(state),
            "control": operators.controls.wrap(control),
            "adjoint": operators.states.wrap(adjoint),
        }
        if operators.limits is not None:
            active = operators.limits.at(points[0]).active(unknowns.control)
            fields["active"] = operators.controls.wrap(operators.controls.embed(active))
        for name, function in fields.items():
            function.name = name
        return Solution(**fields, cost=operators.cost_at(points[0], unknowns))

    def output(
        self, points: ArrayLike | None = None, *, progress: Callable[[], None] | None = None
    ) -> Array:
        """Return the outputs at `points` (n, d), shape (n, outputs); one point gives (outputs,).

        Each solve starts from the earlier ones of the same call, so one call with many points is
        faster than many calls. `progress` is called once for each point.
        """
        batch, single = self.parameters.batch(points)
        self._discretisation.require_same(batch)
        values = self._discretisation.outputs(batch, progress or (lambda: None))
        return values[0] if single else values


def discretisation(model: Model) -> Discretisation:
    """Open a model to the package's other parts."""
    if not isinstance(model, Model):
        raise TypeError(f"expected a FullModel or a MultiscaleModel, not {type(model).__name__}")
    return model._discretisation
