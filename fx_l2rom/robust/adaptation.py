"""The search for one control, in a surrogate that fine solves check and enlarge.

Each round solves state and adjoint on the fine mesh, under the present control, at the samples that
the surrogate is least sure of. The differences from its gradients, scaled up to all samples, are
added to it, and the step that its optimum then takes is the measure of optimality. If that is over
the tolerance, the fine solutions join the space.

Where the samples are few, or no small space will do, a round solves at all of them. The surrogate
then only finds the steps, and the control converges to the fine model's whatever its errors are.
The gradients of earlier rounds show what its Hessian lacks, as in a quasi-Newton method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.garbage import free_garbage
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.optimality.faces import gradient
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.covering import MANY_PARAMETERS, far_apart
from fx_l2rom.projection.separated import Separated
from fx_l2rom.reduced.limited.box import Box
from fx_l2rom.robust.correction import Check, Correction, with_secants
from fx_l2rom.robust.minimax import Minimax, Saddle
from fx_l2rom.robust.risk import Risk
from fx_l2rom.robust.surrogate import Evaluation, Index, Samples, Surrogate

_FEW = 32  # samples, which are all solved at in each round
_BATCH = 6  # fine solves of a round, at least
_MOST_VECTORS = 200  # beyond which the reduced solves of a round cost as much as the fine ones
_LATE_VECTORS, _ALL_VECTORS = 16, 600  # that a round adds after that, and that there may ever be
_SAFETY = 2.0  # on a step that a few samples stand in for
_LEVEL = 0.01  # of the tolerance: the least mode that is kept
_GAP = 10.0  # times the tolerance squared, for the value: its error is quadratic in the control's
_OUTSIDE = 0.1  # of its weight, by which a sample outside the CVaR's tail still counts
_COARSE = 6e-2  # an interpolation that leaves a step a few per cent of its error
_BEGUN = 0.1  # a step above which the space is still too small to be judged
_MEMORY = 10  # passes that give secants; each costs a reduced solve at all samples in every round
_MOST_ROUNDS, _PATIENCE = 100, 4


@dataclass(frozen=True, eq=False)
class Result:
    """A control, its risk, and the relative step that the fine model last asked of it."""

    control: Array
    value: float
    error: float


class Adaptation:
    """A `coarse` model gives the first vectors. Every method is collective."""

    def __init__(
        self,
        fine: Discretisation,
        coarse: Discretisation | None,
        tolerance: float,
        tick: Callable[[], None],
    ) -> None:
        free_garbage(fine.operators.comm)
        self._fine, self._coarse, self._tolerance, self.tick = fine, coarse, tolerance, tick
        is_rough = len(fine.operators.problem.parameters) > MANY_PARAMETERS
        self._surrogate = Surrogate(
            Separated.roughly(fine, _COARSE) if is_rough else Separated.of(fine, tolerance)
        )
        self.solves = 0

    def optimum(self, points: Array, risk: Risk, box: Box | None) -> Result:
        """Return the control that minimises the `risk` at these samples."""
        control = np.zeros(len(self._fine.operators.controls.indices))
        control = control if box is None else np.clip(control, box.low, box.high)
        rows = np.array(far_apart(points, risk.weights, _BATCH // 2))
        first = dict(self._solved(self._coarse or self._fine, points, rows, control))
        self._enrich(points, first)
        shares, gap, errors = risk.weights, max(_GAP * self._tolerance**2, 1e-13), []
        is_whole = len(points) <= _FEW
        passes: list[Check] = []  # over all samples
        samples, best = Samples(self._surrogate, points), Result(control, np.inf, np.inf)
        for _ in range(_MOST_ROUNDS):
            minimax = Minimax(samples, risk, box, self._fine.setup.penalty is not None)
            correction = Correction(control, 0 * control)
            if passes:
                correction = with_secants(samples, passes)
            saddle = minimax(shares, correction, gap / 10)
            found, both = samples(saddle.found.control), np.array([saddle.shares, shares])
            control, shares = found.control, saddle.shares
            check, correction = self._checked(samples, found, both, risk, is_whole)
            passes = [*passes, replace(check, kept={})][-_MEMORY:] if is_whole else []
            costs = found.costs + correction.shifts
            error, gain = self._distance(
                minimax(shares, correction, gap / 10), control, risk(costs), risk
            )
            errors.append(error * (1.0 if is_whole else _SAFETY))
            costs[check.rows] = check.costs
            result, is_met = Result(control, risk(costs), errors[-1]), errors[-1] <= self._tolerance
            if is_met and gain <= gap:
                return result
            # Only a pass over all samples gives a value that can be compared.
            if len(passes) < 2 or is_met or result.value < best.value:
                best = result
            if is_whole and np.argmin(errors) < len(errors) - 3 * _PATIENCE:
                break
            earlier = min(errors[:-_PATIENCE], default=np.inf)
            has_stalled = earlier / 2 < min(errors[-_PATIENCE:]) < _BEGUN
            is_large = len(self._surrogate) >= _MOST_VECTORS
            # In a large space, new vectors cost more than they save while the passes gain well.
            if not (is_large and is_whole and errors[-1] < min(errors[:-1], default=0.0) / 2):
                self._enrich(points, check.kept)
                samples = Samples(self._surrogate, points)
            is_whole = is_whole or has_stalled or is_large
        return best

    def costs(self, points: Array, control: Array) -> Array:
        """Return a control's cost at each point, to a tenth of the tolerance if it is reduced."""
        last = np.inf
        while len(points) > _FEW:
            samples = Samples(self._surrogate, points)
            found = samples(control)
            rows = self._doubtful(points, samples.doubts(found))
            check = self._check(points, rows, control, np.zeros((0, len(points))), rows)
            error = np.abs(check.costs - found.costs[rows]).max() / (
                np.abs(check.costs).mean() or 1.0
            )
            if error <= self._tolerance / 10:
                found.costs[rows] = check.costs
                return found.costs
            if len(self._surrogate) >= _MOST_VECTORS or error > last:
                break
            last = error
            self._enrich(points, check.kept)
        rows = np.arange(len(points))
        return self._check(points, rows, control, np.zeros((0, len(points))), rows[:0]).costs

    def _checked(
        self, samples: Samples, found: Evaluation, shares: Array, risk: Risk, is_whole: bool
    ) -> tuple[Check, Correction]:
        """Solve at all samples or at the most doubtful, and say what that adds to the surrogate."""
        points, doubts = samples.points, samples.doubts(found)
        importance = (shares[0] + _OUTSIDE * risk.weights) * doubts
        rows = self._doubtful(points, importance)
        if is_whole:
            check = self._check(points, np.arange(len(points)), found.control, shares, rows)
            return check, check.correction(samples, found)
        scaled = np.zeros((1, len(points)))
        scaled[0, rows] = (
            importance.sum() / doubts[rows].sum() if doubts[rows].any() else 1 / len(rows)
        )
        check = self._check(points, rows, found.control, scaled, rows)
        return check, Correction(found.control, check.slopes(samples, found)[0])

    def _distance(
        self, saddle: Saddle, control: Array, value: float, risk: Risk
    ) -> tuple[float, float]:
        """Return the relative distances of the control and its value from those of `saddle`."""
        operators, other = self._fine.operators, saddle.found.control
        squares = [x @ apply(operators.control_mass, x) for x in (other - control, other, control)]
        step, *sizes = np.sqrt(np.abs(operators.comm.allreduce(np.array(squares))))
        return step / (max(sizes) or 1.0), (value - risk(saddle.found.costs)) / (abs(value) or 1.0)

    def _doubtful(self, points: Array, scores: Array) -> Index:
        count = max(_BATCH, min(len(self._surrogate), _MOST_VECTORS) // 8)
        return np.array(far_apart(points, scores, count))

    def _check(
        self, points: Array, rows: Index, control: Array, shares: Array, kept: Index
    ) -> Check:
        costs, sums, solutions = [], np.zeros((len(shares), len(control))), {}
        for k, unknowns in self._solved(self._fine, points, rows, control):
            own = self._fine.operators.at(points[k])
            costs.append(own.cost_at(points[k], unknowns))
            sums += np.outer(shares[:, k], gradient(own.system, points[k], unknowns))
            if k in kept:
                solutions[k] = unknowns
        return Check(rows, control, np.array(costs), shares, sums, solutions)

    def _solved(
        self, model: Discretisation, points: Array, rows: Index, control: Array
    ) -> Iterator[tuple[int, Triple]]:
        for k in rows:
            self.solves += model is self._fine
            self.tick()
            yield k, model.response(points[k], control)

    def _enrich(self, points: Array, solutions: dict[int, Triple]) -> None:
        size = len(self._surrogate)
        most = min(max(_MOST_VECTORS - size, _LATE_VECTORS), _ALL_VECTORS - size)
        if most > 0:
            own = points[list(solutions)]
            self._surrogate.enrich(own, list(solutions.values()), _LEVEL * self._tolerance, most)
