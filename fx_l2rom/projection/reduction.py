"""A reduced model in the making: its bases, its system, and what is known of its errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.distributed.algebra import Array, apply, diagonal
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.garbage import free_garbage
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.schur import control_inverse
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.projection.duals import Riesz, Sketch
from fx_l2rom.projection.energy import NEW
from fx_l2rom.projection.fields import distances, fields
from fx_l2rom.projection.galerkin import Galerkin
from fx_l2rom.projection.measurements import Measurements
from fx_l2rom.projection.quadrature import Limited, Quadrature
from fx_l2rom.projection.residuals import Dual, Known, Residuals
from fx_l2rom.projection.saddle_energy import energy_of
from fx_l2rom.projection.separated import SHARES, Separated
from fx_l2rom.projection.stability import stability
from fx_l2rom.projection.thinning import thinned
from fx_l2rom.reduced.certificate import Certificate
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.projection import Projection
from fx_l2rom.reduced.system import System

_GUIDED = 2.0  # M ≤ this many c K, so that c K is within a factor of three of H = M + c K
_MILD = 1e-2  # an α above which taking one term of K as X less the others costs two digits at most
_COARSE = 1e-3  # the error of a rule that need only guide the next snapshot
_TOLERANCE = 1e-4  # for an interpolation, if the reduction has none
_MOST_VECTORS = 250  # a query then takes 10 ms, and the search many minutes
_MOST_BYTES = 6e9  # of the residuals' Riesz representers, over all ranks
_MOST_STORED = 2e8  # bytes of their coordinates, or of the terms of A, in the model's file
_EPSILON = float(np.finfo(float).eps)


class Reduction:
    """Starts with empty bases. The constants are made sound at `points`. Methods are collective.

    One that `prefers_estimates` takes calibrated ones wherever the bounds would be infinite at one
    of the `points`, or could not be proved anyway. Factors that do not separate are interpolated
    for the `tolerance`; `model` is then not the `exact` one, which gives the snapshots.
    """

    def __init__(
        self,
        exact: Discretisation,
        points: Array,
        tolerance: float | None = None,
        *,
        prefers_estimates: bool = False,
    ) -> None:
        # On several ranks, the factors of an earlier reduction are freed only by this call.
        free_garbage(exact.operators.comm)
        self._separated = Separated.of(exact, tolerance or _TOLERANCE)
        self.model = model = self._separated.model
        operators, structure = model.operators, model.operators.system.structure
        self._points, penalty = points, model.setup.penalty
        self.energy = energy_of(model)
        self._norm = norm = operators.control_mass if penalty is None else penalty.norm
        is_mass = norm is operators.control_mass or not structure.has_derivatives
        self._control_inverse = control_inverse(norm, "fx_l2rom_energy_", is_mass=is_mass)
        pencil = self.energy.pencil
        self._duals: tuple[Dual, Dual]
        if model is not exact or (prefers_estimates and pencil and pencil.ordering is None):
            self._duals, pencil = self._sketches(), None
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
        self.measurements, self._rounding = Measurements(), 0.0
        self._costs: dict[bytes, float] = {}  # of the snapshots, by their points
        self._present: ReducedModel | None = None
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

    @property
    def is_measured(self) -> bool:
        """Whether the true errors at the snapshots say more than the bounds or estimates do."""
        return self.is_limited or self.model is not self._separated.exact

    @property
    def rule_errors(self) -> Array:
        """The relative errors of control, state and cost that a quadrature rule causes."""
        return np.zeros(3) if self._limited is None else self._limited.errors * [1, 0, 1]

    @property
    def room(self) -> int:
        """How many more vectors state and adjoint may get."""
        system = self.model.operators.system
        sides, count = 1 if system.structure.is_symmetric else 2, len(system.stiffness)
        if isinstance(self._duals[1], Sketch) and self.is_measured:
            most = np.sqrt(_MOST_STORED / (8 * count * (sides / 2 if self._is_apart else 9)))
        else:
            terms = sides * count + len(system.observation) + len(system.coupling)
            # Each of v vectors has `terms` representers, with coordinates in 3v columns.
            stored = np.sqrt(_MOST_STORED / (8 * 3 * terms * 2 * (count + 1)))
            most = min(stored, _MOST_BYTES / (8 * terms * max(system.size, 1)))
        return int(min(most, _MOST_VECTORS)) - len(self.galerkin.states)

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
        cost = self._costs[point.tobytes()] = self._separated.exact.operators.cost_at(
            point, snapshot
        )
        snapshot, cancels = self._separated.unknowns(point, snapshot), original.cancels(point, cost)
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
        is_plain = self.model is not self._separated.exact or (
            self.operators is original and not cancels
        )
        expanded = cost if is_plain else self.operators.expanded_cost(point, own)
        self._note_rounding(point, snapshot, cost, expanded)
        self.calibrate(point, own)
        return own

    def calibrate(self, point: Array, snapshot: Triple) -> None:
        """Measure the present errors at one point, and compare them with its relative residual."""
        if self.stability is not None and not self.is_limited:
            return
        points, cost = point[None], self._costs[point.tobytes()]
        model = self._present = self._present or self.export(points[:0], "")
        assert model.projection is not None and model.projection.certificate is not None
        x, control = self.system.states(points), model.fields["control"]
        values = [model.fields[name].values(points, control, x)[0] for name in ("control", "state")]
        own_cost = model.projection.costs(points, None if self.is_limited else x)[0]
        errors, sizes = distances(self.operators, values, self.operators.fields(point, snapshot))
        self.measurements.add(
            np.append(errors, abs(own_cost - cost) - self._rounding),
            np.append(sizes, cost),
            self._norms(snapshot),
            model.projection.certificate.relative_residual(points, x)[0],
        )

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
        self._project(self._known(new))
        self.refit(*goals)

    def restart(self) -> None:
        """Empty the bases, and keep what has been learnt of the errors."""
        self._start(self.operators)

    def thinned(self, tolerance: float) -> Iterator[System]:
        """Give an interpolated K few terms within its share of `tolerance`, and then ever more."""
        if self.model is self._separated.exact or not (self._is_apart and self.galerkin.states):
            return
        whole = self.export(self._points[:0], "")
        assert whole.projection is not None
        with collective(self.operators.comm):
            systems = thinned(whole.projection, whole.parameters, SHARES * tolerance)
        for system in systems:
            self._projected, self._present = system, None
            yield system

    def refit(self, wanted: float, needed: float) -> None:
        """Give a limited control a rule with the `wanted` relative error, or else the `needed`."""
        self._present = None
        if self._quadrature is not None:
            self._limited = self._quadrature(self._projected, min(wanted, _COARSE), needed)

    def certificate(self) -> Certificate:
        """Return the online half of the bounds or estimates."""
        sizes = self.galerkin.sizes
        return Certificate(
            self.model.space.description,
            self.residuals.terms(sizes),
            sizes[:2],
            self.stability,
            None if self.stability else self.measurements.calibration(),
            self._rounding,
        )

    def export(
        self, points: Array, method: str, history: ArrayLike = (), reason: str = ""
    ) -> ReducedModel:
        """Return the reduced model; the arguments are those of `Projection`."""
        operators, system = self.operators, self.system
        projection = Projection(
            system,
            operators.cost_offset,
            self.certificate(),
            points,
            np.array(history, dtype=float),
            reason,
            method,
            operators.least_cost,
        )
        carried = fields(self.galerkin, system, self._limited.mesh if self._limited else None)
        names = operators.system.outputs.names
        return ReducedModel(operators.problem.parameters, system, names, projection, carried)

    @property
    def _is_apart(self) -> bool:
        """Whether K is kept out of A, which takes one that can be inverted alone."""
        return self.galerkin.has_many_terms and bool(self.energy.pencil) and not self.is_limited

    def _project(self, known: Known | None) -> None:
        for images in self.galerkin.update():
            self.residuals.add(images, known)
        self._projected = self.galerkin.system(is_apart=self._is_apart)

    def _norms(self, unknowns: Triple) -> Array:
        """Return those of F in L², and of U and Λ in X."""
        squares = [unknowns.control @ apply(self.operators.control_mass, unknowns.control)]
        squares += [part @ self.energy.fine(part) for part in unknowns[1:]]
        return np.sqrt(np.abs(self.operators.comm.allreduce(np.array(squares))))

    def _sketches(self) -> tuple[Sketch, Sketch]:
        """Spare a model that could prove nothing a solve for each functional."""
        operators, space = self.model.operators, self.model.space
        masses = diagonal(operators.control_mass)
        controls = Sketch.of(operators.comm, self._control_inverse, masses, operators.controls.keys)
        return controls, self.energy.sketch(space)

    def _known(self, states: Array) -> Known | None:
        system = self.model.operators.system
        is_plain = (
            self._is_mild and self.model.space.system is system and not self.galerkin.has_many_terms
        )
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
        self._project(None)
        origin = self._origin or (0.0, 0.0, 0.0)
        self.measurements.set_floors(
            [
                (e, self._norms(Triple(*map(np.subtract, x, origin))))
                for e, x in self._separated.misses
            ]
        )
        self.refit(_COARSE, np.inf)

    def _note_rounding(self, point: Array, snapshot: Triple, cost: float, expanded: float) -> None:
        """Allow for the rounding of Λᵀ K U and of the cost's large terms, as in this snapshot."""
        original = self.model.operators
        stiffness = self._separated.exact.operators.at(point).system.stiffness
        stiff = np.abs(stiffness.weights(point)) @ np.abs([diagonal(k) for k in stiffness.terms])
        work = original.comm.allreduce(np.abs(snapshot.state * snapshot.adjoint) @ stiff)
        large = original.cost_scale(point)
        if original.cancels(point, cost):
            large = np.sqrt(large * abs(cost)) + self.operators.cost_scale(point)
        # Sums over the mesh lose up to three digits more than a single operation.
        rounding = _EPSILON * (4 * work + 1e3 * (large + abs(cost))) + 2 * abs(cost - expanded)
        self._rounding = max(self._rounding, float(rounding))
