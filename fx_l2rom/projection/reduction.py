"""A reduced model in the making: its bases, its system, and what is known of its errors."""

from __future__ import annotations

from collections import deque

import numpy as np

from fx_l2rom.distributed.algebra import Array, apply, diagonal
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.garbage import free_garbage
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.distributed.pencil import Pencil
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.schur import control_inverse
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.projection.duals import Riesz, Sketch
from fx_l2rom.projection.energy import NEW, plain_energy
from fx_l2rom.projection.fields import fields
from fx_l2rom.projection.galerkin import Galerkin
from fx_l2rom.projection.quadrature import Limited, Quadrature
from fx_l2rom.projection.residuals import Dual, Known, Residuals
from fx_l2rom.projection.saddle_energy import saddle_energy
from fx_l2rom.projection.stability import stability
from fx_l2rom.reduced.assessment import relative
from fx_l2rom.reduced.certificate import Calibration, Certificate
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.projection import Projection
from fx_l2rom.reduced.system import System

_SAFETY = 2.0  # an estimate is this many times the worst that a snapshot has shown
_FEW, _DOUBT = 2, 30.0  # snapshots, after which the ratios were up to 15 times too small
_REMEMBERED = 24  # snapshots; the first, which met a poor model, say little of a good one
_NOISE = 1e-8  # a relative residual below which the measured errors are the solver's own
_GUIDED = 2.0  # M ≤ this many c K, so that c K is within a factor of three of H = M + c K
_MILD = 1e-2  # an α above which taking one term of K as X less the others costs two digits at most
_ROUGHLY = 0.03  # the goal of a probe's solve, well within its own randomness
_COARSE = 1e-3  # the error of a rule that need only guide the next snapshot
_EPSILON = float(np.finfo(float).eps)


class Reduction:
    """Starts with empty bases. The constants are made sound at `points`. Methods are collective.

    One that `prefers_estimates` takes calibrated ones wherever the bounds would be infinite at one
    of the `points`, or could not be proved anyway.
    """

    def __init__(
        self, model: Discretisation, points: Array, *, prefers_estimates: bool = False
    ) -> None:
        operators, structure = model.operators, model.operators.system.structure
        # On several ranks, the factors of an earlier reduction are freed only by this call.
        free_garbage(operators.comm)
        self.model, self._points, penalty = model, points, model.setup.penalty
        is_pressure = structure.multipliers
        self.energy = (
            plain_energy(model) if is_pressure is None else saddle_energy(model, is_pressure)
        )
        self._norm = norm = operators.control_mass if penalty is None else penalty.norm
        is_mass = norm is operators.control_mass or not structure.has_derivatives
        self._control_inverse = control_inverse(norm, "fx_l2rom_energy_", is_mass=is_mass)
        pencil = self.energy.pencil
        self._duals: tuple[Dual, Dual]
        if prefers_estimates and pencil is not None and pencil.ordering is None:
            self._duals, pencil = self._sketches(pencil), None
        else:
            self._duals = (
                Riesz(Basis(norm), self._control_inverse),
                Riesz(Basis(self.energy.trial), self.energy.inverse),
            )
        self.stability = stability(model, pencil, self._control_inverse, points)
        if (
            prefers_estimates
            and self.stability
            and self.stability.coercivity.lower(points).min() <= 0
        ):
            self.stability = None
        self._is_mild = (
            self.stability is not None
            and self.stability.is_proved
            and self.stability.coercivity.lower(points).min() >= _MILD
        )
        self._ratios: deque[Array] = deque([np.zeros(3)], maxlen=_REMEMBERED)
        self._rounding = 0.0
        self._errors = self._sizes = np.empty((0, 3))  # of control, state and cost, by snapshot
        self._origin: Triple | None = None
        self._quadrature: Quadrature | None = None
        self._limited: Limited | None = None
        self.residuals: Residuals
        self._start(operators)

    @property
    def is_limited(self) -> bool:
        """Whether the control has bounds or sparsity."""
        return self.model.operators.limits is not None

    @property
    def system(self) -> System:
        """The projected system, with a rule if it needs one."""
        return self._projected if self._limited is None else self._limited.system

    def misses(self, count: int) -> Array:
        """Return the worst relative errors (3,) at the last snapshots, before they were added.

        What the present rule does to control and cost counts too. Only a limited control has them
        measured.
        """
        assert self._limited is not None
        errors = relative(self._errors.T, *self._sizes.T)[:, -count:]
        return np.maximum(errors.max(axis=1), self._limited.errors * [1, 0, 1])

    @property
    def operators(self) -> Operators:
        """The problem, in unknowns that may be measured from a first solution."""
        return self.galerkin.operators

    def guide(self) -> Inverse | None:
        """Return the factor of X if it can stand in for PRESB's, as it can unless β is small."""
        pencil, presb, proved = self.energy.pencil, self.model.solver.presb, self.stability
        if pencil is None or presb is None or proved is None or not proved.is_proved:
            return None
        (balance,) = presb.balances(self.operators.centre[None])
        is_like = proved.observed_constant**2 <= _GUIDED * balance
        return pencil.inverse if is_like and isinstance(pencil.inverse, Inverse) else None

    def measured(self, point: Array, snapshot: Triple) -> Triple:
        """Learn from a full solution how large errors are, and return it in `operators`' unknowns.

        If the cost cancels in the first solution, that becomes the origin of the unknowns.
        """
        original = self.model.operators
        cost = original.cost_at(point, snapshot)
        cancels = original.cancels(point, cost)
        if self._origin is None:
            self._origin = Triple(*(0 * part for part in snapshot))
            if cancels:
                # Bounds and sparsity are stated for the control itself, which so stays unshifted.
                control = self._origin.control if self.is_limited else snapshot.control
                self._origin = Triple(control, snapshot.state, self._origin.adjoint)
                self._start(original.about(self._origin))
                # Its own direction stays in the span, as it would without the shift.
                self.extend(snapshot.control[:, None], snapshot.state[:, None])
        own = Triple(*map(np.subtract, snapshot, self._origin))
        expanded = (
            cost
            if self.operators is original and not cancels
            else self.operators.expanded_cost(point, own)
        )
        self._note_rounding(point, snapshot, cost, expanded)
        self.calibrate(point, own)
        return own

    def calibrate(self, point: Array, snapshot: Triple) -> None:
        """Measure the present errors at one point, and compare them with its relative residual."""
        if self.stability is not None and not self.is_limited:
            return
        operators, points, comm = self.operators, point[None], self.operators.comm
        model, exact = (
            self.export(points[:0], np.empty(0), "", ""),
            operators.fields(point, snapshot),
        )
        control, state = (
            model.fields[name].values(points, model.fields["control"])[0] - getattr(exact, name)
            for name in ("control", "state")
        )
        control, whole = control[operators.controls.free], exact.state
        costs = [model._costs(points)[0], operators.expanded_cost(point, snapshot)]
        squares = [
            control @ apply(operators.control_mass, control),
            state @ apply(operators.whole_mass, state),
            snapshot.control @ apply(operators.control_mass, snapshot.control),
            whole @ apply(operators.whole_mass, whole),
            *(part @ self.energy.fine(part) for part in snapshot[1:]),
        ]
        *errors, f, size, u, adjoint = np.sqrt(np.abs(comm.allreduce(np.array(squares))))
        errors.append(abs(costs[0] - costs[1]) - self._rounding)
        self._errors = np.vstack([self._errors, np.maximum(errors, 0.0)])
        self._sizes = np.vstack([self._sizes, [f, size, costs[1]]])
        residual = self.certificate().relative_residual(points, self.system.states(points))[0]
        units = Calibration(np.ones(3)).errors(residual, np.array([[f], [u], [adjoint]]))[:, 0]
        if residual > _NOISE:
            self._ratios.append(np.divide(errors, units, out=np.zeros(3), where=units > 0))

    def extend(
        self, controls: Array, states: Array, goals: tuple[float, float] = (_COARSE, np.inf)
    ) -> None:
        """Add to the bases what is new in these columns. `goals` are those of `refit`."""
        galerkin = self.galerkin
        known, system = len(galerkin.states), self.operators.system
        self.energy.enrich(galerkin.states, states)
        new = galerkin.states.vectors[:, known:]
        if self.energy.pencil is None and system.structure.multipliers is None:
            # Where K may be singular, only the controls Y⁻¹Bᵀw tie the adjoint down.
            pulled = [apply(term, new, transpose=True) for term in system.coupling.terms]
            controls = np.hstack([controls, *map(self._control_inverse, pulled)])
        galerkin.controls.extend(controls, NEW)
        self.residuals.add(galerkin.update(), self._known(new))
        self._projected = galerkin.system()
        self.refit(*goals)

    def refit(self, wanted: float, needed: float) -> None:
        """Give a limited control a rule with the `wanted` relative error, or else the `needed`."""
        if self._quadrature is not None:
            self._limited = self._quadrature(self._projected, min(wanted, _COARSE), needed)

    def certificate(self) -> Certificate:
        """Return the online half of the bounds or estimates."""
        sizes, safety = self.galerkin.sizes, _SAFETY if len(self._ratios) > _FEW else _DOUBT
        return Certificate(
            self.model.space.description,
            self.residuals.terms(sizes),
            sizes[:2],
            self.stability,
            None if self.stability else Calibration(safety * np.max(self._ratios, axis=0).clip(0)),
            self._rounding,
        )

    def export(self, points: Array, history: Array, reason: str, method: str) -> ReducedModel:
        """Return the reduced model; the arguments are those of `Projection`."""
        operators, system = self.operators, self.system
        projection = Projection(
            system,
            operators.cost_offset,
            self.certificate(),
            points,
            history,
            reason,
            method,
            operators.least_cost,
        )
        carried = fields(self.galerkin, system, self._limited.mesh if self._limited else None)
        names = operators.system.outputs.names
        return ReducedModel(operators.problem.parameters, system, names, projection, carried)

    def _sketches(self, energy: Pencil) -> tuple[Sketch, Sketch]:
        """Spare multigrid, which could prove nothing, a solve for each functional."""
        operators, inverse = self.model.operators, energy.inverse
        assert isinstance(inverse, Inverse)
        inverse.loosen(_ROUGHLY)
        parts = (
            (self._control_inverse, operators.control_mass, operators.controls),
            (inverse, operators.mass, operators.states),
        )
        controls, states = (Sketch.of(d.comm, solve, diagonal(m), d.keys) for solve, m, d in parts)
        inverse.ksp.destroy()
        return controls, states

    def _known(self, states: Array) -> Known | None:
        system = self.model.operators.system
        is_plain = self._is_mild and self.model.space.system is system
        if not (is_plain and system.structure.is_symmetric and ONE in system.stiffness.thetas):
            return None
        central = system.stiffness.weights(self.operators.centre)
        return Known(states, dict(zip(system.stiffness.thetas, central, strict=True)))

    def _start(self, operators: Operators) -> None:
        self.galerkin = Galerkin(operators, self.energy)
        of_controls, of_states = self._duals
        if self.is_limited:
            self._quadrature = Quadrature(
                self.galerkin,
                self._norm,
                self._control_inverse,
                self._points,
                is_definite=self.model.setup.penalty is not None,
            )
            if operators.control_outputs.shape[1]:
                # With their representers in its basis, the outputs see all of the control.
                inverse = control_inverse(operators.control_mass, "fx_l2rom_energy_", is_mass=True)
                self.galerkin.controls.extend(inverse(operators.control_outputs), NEW)
        self.residuals = Residuals(
            operators.system, self.model.space, None if self.is_limited else of_controls, of_states
        )
        self.residuals.add(self.galerkin.update())
        self._projected = self.galerkin.system()
        self.refit(_COARSE, np.inf)

    def _note_rounding(self, point: Array, snapshot: Triple, cost: float, expanded: float) -> None:
        """Allow for the rounding of Λᵀ K U and of the cost's large terms, as in this snapshot."""
        original, stiffness = self.model.operators, self.model.operators.system.stiffness
        stiff = np.abs(stiffness.weights(point)) @ np.abs([diagonal(k) for k in stiffness.terms])
        work = original.comm.allreduce(np.abs(snapshot.state * snapshot.adjoint) @ stiff)
        large = original.cost_scale(point)
        if original.cancels(point, cost):
            large = np.sqrt(large * abs(cost)) + self.operators.cost_scale(point)
        # Sums over the mesh lose up to three digits more than a single operation.
        rounding = _EPSILON * (4 * work + 1e3 * (large + abs(cost))) + 2 * abs(cost - expanded)
        self._rounding = max(self._rounding, float(rounding))
