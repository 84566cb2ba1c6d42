"""What fine and multiscale models share: solving in a trial space, and reading off the results."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dolfinx import fem
from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.response import control_entries
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.reduced.solution import Solution


class Model:
    """A full-order model. Its methods are collective, and give every rank the same numbers."""

    _discretisation: Discretisation

    @property
    def problem(self) -> ControlProblem:
        """The problem that is solved, with the values that it had when the model was built."""
        setup = self._discretisation.setup
        return setup.stated or setup.operators.problem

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
        own = self._one(point, "solve takes one point, not {}; output takes many")
        return self._solution(own, self._discretisation.snapshot(own, keep=False))

    def simulate(self, point: ArrayLike | None, control: Any) -> Solution[fem.Function]:
        """Return the state, the adjoint and the cost under a given `control`, at one point.

        The control is a Function of the control's space, a number, or an array of this rank's
        entries such as a reduced model's `control` gives. It need not meet the bounds. Entries that
        the problem does not depend on are set to zero. Without parameters the point is None.
        """
        own, full = self._one(point, "simulate takes one point, not {}"), self._discretisation
        return self._solution(own, full.response(own, control_entries(full.operators, control)))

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

    def _outputs_and_costs(self, points: Array) -> Array:
        self._discretisation.require_same(points)
        return self._discretisation.outputs_and_costs(points)

    def _one(self, point: ArrayLike | None, complaint: str) -> Array:
        points, _ = self.parameters.batch(point)
        if len(points) != 1:
            raise ValueError(complaint.format(len(points)))
        self._discretisation.require_same(points)
        return points[0]

    def _solution(self, point: Array, unknowns: Triple) -> Solution[fem.Function]:
        operators = self._discretisation.operators.at(point)
        control, state, adjoint = operators.fields(point, unknowns)
        fields = {
            "state": operators.states.wrap(state),
            "control": operators.controls.wrap(control),
            "adjoint": operators.states.wrap(adjoint),
        }
        if operators.limits is not None:
            active = operators.limits.at(point).active(unknowns.control)
            fields["active"] = operators.controls.wrap(operators.controls.embed(active))
        for name, function in fields.items():
            function.name = name
        return Solution(**fields, cost=operators.cost_at(point, unknowns))


def discretisation(model: Model) -> Discretisation:
    """Open a model to the package's other parts."""
    if not isinstance(model, Model):
        raise TypeError(f"expected a FullModel or a MultiscaleModel, not {type(model).__name__}")
    return model._discretisation
