"""An empirical quadrature rule, by which a query with bounds or sparsity need not touch the mesh.

The reduced equations need sums over the control's entries: PᵀF, the cost's part in F, and the
outputs of F. A pool of entries is drawn, by a hash that no partition changes, with more of them
where the bases are large. Its weights are fitted to the mesh's sums at training points, and the
pool is doubled until the rule is accurate at other points. A continuous control is lumped in the
rule, and the weights make up for that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.dofs import noise
from fx_l2rom.distributed.parallel import total
from fx_l2rom.fem_io.live_space import LiveSpace
from fx_l2rom.parameters.covering import covering_points, far_apart
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.projection.entries import gathered, mesh_entries, whole
from fx_l2rom.projection.galerkin import Galerkin
from fx_l2rom.projection.sums import Sums
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.limited.control import Control, MeshEntries
from fx_l2rom.reduced.limited.entries import Entries, Rule
from fx_l2rom.reduced.limited.solver import Optimum
from fx_l2rom.reduced.system import System

_LEAST_POOL, _MOST_POOL = 256, 4096  # beyond that, the fit's dense factors take many seconds
_GAIN, _FAR = 0.7, 16  # doubling the pool gains between these factors, if it gains at all
_WORTHWHILE = 0.75  # of all entries: a rule with more saves too little to be worth its error
_MOST_WHOLE = 20_000  # entries that every rank may hold, for queries of some 50 ms
_MOST_DENSE = 500  # the same, where they are solved for by a dense matrix
_POINTS_PER_PARAMETER, _MOST_POINTS, _TEST_POINTS = 256, 512, 64
_ANCHORS = 16  # from the nearest of which a query takes two or three steps
_SUMS = 1e-6  # of a row's sum, by which it may lack that of its magnitudes in a mass matrix
_TRACE = 1e-12  # of the Hessian: a penalty that only just survives rounding
_AHEAD = 1e-2  # of a model's error, for the rule of the next and better one
_WANTED, _NEEDED = 0.2, 0.35  # of a tolerance
_FINEST = 1e-6  # about the best that the largest pool gives


def rule_goals(tolerance: float | None, error: float) -> tuple[float, float]:
    """Return the errors that a rule should and must reach, after a model with this `error`."""
    if tolerance is None or _AHEAD * error > _WANTED * tolerance:
        return max(_AHEAD * error, _FINEST), np.inf
    return _WANTED * tolerance, _NEEDED * tolerance


@dataclass(frozen=True, eq=False)
class Limited:
    """The system with its rule, and the control's entries."""

    system: System
    mesh: MeshEntries
    errors: Array  # the relative ones of control, outputs and cost that the rule causes


class Quadrature:
    """Makes rules as the bases grow. `norm` is Y, with its `inverse`. Methods are collective."""

    def __init__(
        self,
        galerkin: Galerkin,
        norm: PETSc.Mat,
        inverse: Callable[[Array], Array],
        points: Array,
        *,
        is_definite: bool,
    ) -> None:
        self._galerkin, self._norm, self._inverse = galerkin, norm, inverse
        self._is_definite, self._controls = is_definite, galerkin.operators.controls
        parameters = galerkin.operators.problem.parameters
        count = min(_POINTS_PER_PARAMETER * len(parameters), _MOST_POINTS)
        own = covering_points(parameters, inner=count, corners=count // 8, seed=2001)
        self._train = np.vstack(
            [own, points[far_apart(points, np.ones(len(points)), _TEST_POINTS)]]
        )
        self._test = covering_points(parameters, inner=_TEST_POINTS, corners=16, seed=2002)
        self._size = self._controls.comm.allreduce(len(self._controls.indices))
        self._is_whole, self._pool = self._size <= 2 * _LEAST_POOL, _LEAST_POOL
        self._last: Limited | None = None

    def __call__(self, system: System, wanted: float, needed: float = np.inf) -> Limited:
        """Aim at the `wanted` relative error. Take all entries rather than miss the `needed`."""
        operators, controls = self._galerkin.operators, self._controls
        mesh = mesh_entries(operators, self._galerkin.states.vectors, self._norm)
        modes = controls.embed(apply(operators.control_mass, self._galerkin.controls.vectors))
        if not self._is_whole and self._can_be_sampled(mesh.entries):
            self._last = found = self._sampled(system, mesh, modes, wanted)
            assert found.system.rule is not None
            is_poor = found.errors[::2].max() > needed and self._size <= _MOST_WHOLE
            if not is_poor and len(found.system.rule.entries) <= _WORTHWHILE * self._size:
                return found
        self._is_whole, mesh = True, mesh if self._is_definite else self._steadied(system, mesh)
        mesh, entries, modes = whole(controls, mesh, modes)
        return Limited(self._with_rule(system, entries, modes), mesh, np.zeros(3))

    def _can_be_sampled(self, entries: Entries) -> bool:
        """Tell whether each entry follows from those near it, or refuse too many that do not."""
        operators = self._galerkin.operators
        central = entries.penalty(operators.centre[None])[0]
        is_rough = central.sum(axis=1) < (1 - _SUMS) * np.abs(central).sum(axis=1)
        most, cause = _MOST_WHOLE, "has derivatives in its penalty"
        if not self._is_definite:
            most, cause = _MOST_DENSE, "has no penalty that is proved definite"
        elif operators.extension:
            cause = "is a Dirichlet control"
        elif not operators.comm.allreduce(int(is_rough.any())):
            return True
        if self._size > most:
            raise ValueError(
                f"a control with bounds or sparsity that {cause} can be reduced only up to "
                f"{most:,} unknowns, since a query needs all of them, and this has {self._size:,}"
            )
        return False

    def _steadied(self, system: System, mesh: MeshEntries) -> MeshEntries:
        """Add a trace of Y to R, since W may not yet see all of a control that has no penalty."""
        (first, count), centre = system.blocks or (0, 0), self._galerkin.operators.centre[None]
        observation = system.a(centre)[0, first : first + count, first : first + count]
        pull = mesh.entries.pull(centre)[0]
        pull = pull[:, pull.shape[1] - count :]
        traces = np.array([np.vdot(pull @ observation, pull), mesh.norm[:, 0].sum()])
        seen, own = total(self._controls.comm, traces)
        penalty = mesh.entries.penalty.plus([(ONE, (_TRACE * abs(seen) or own) / own * mesh.norm)])
        return replace(mesh, entries=replace(mesh.entries, penalty=penalty))

    def _sampled(self, system: System, mesh: MeshEntries, modes: Array, wanted: float) -> Limited:
        """Return the first accurate rule, or else the best."""
        controls, lumped = self._controls, self._lumped(mesh.entries)
        sums = Sums(self._galerkin, Control(mesh, LiveSpace(controls)), modes, wanted)
        shares = self._shares(lumped)
        order = (1 + noise(controls.keys, 1)) / 2 / shares
        parts = [controls.embed(np.column_stack([order, shares])), modes, sums.outputs]
        table = gathered(controls, np.hstack([*parts, lumped.table()]), order, _MOST_POOL + 1)
        ends = np.cumsum([part.shape[1] for part in parts])
        drawn, modes, outputs, table = np.split(table, ends, axis=1)

        def rule(weights: Array) -> System:
            count = len(weights)
            entries = lumped.with_table(table[:count]).weighted(weights)
            return self._with_rule(system, entries, (weights[:, None] * modes[:count])[weights > 0])

        def prior(count: int) -> Array:
            # An entry is among the first with a chance of its share times the next one's order.
            following = drawn[count, 0] if count < len(drawn) else np.inf
            return 1 / np.minimum(drawn[:count, 1] * following, 1.0)

        def judged(weights: Array) -> Limited:
            ruled = rule(weights)
            return Limited(ruled, mesh, sums.errors(ruled, self._test))

        best, most = judged(prior(2 * _LEAST_POOL)), min(self._size, _MOST_POOL)
        # The last model is the better guide, if it has a basis at all.
        guide = (
            self._last.system if self._last and (self._last.system.blocks or (0, 0))[1] else None
        )
        count = self._pool
        while (error := best.errors.max()) > wanted:
            pool = lumped.with_table(table[:count]).weighted(np.ones(count))
            optimum = _padded((guide or best.system).limited(self._train), system)
            new = judged(sums.weights(optimum, self._train, pool, outputs[:count], prior(count)))
            best, self._pool = new if new.errors.max() < error else best, count
            # Lumping leaves a continuous control an error that no pool takes away.
            has_stalled = not mesh.entries.is_diagonal and new.errors.max() > _GAIN * error
            if guide is None and (count == most or (has_stalled and count > 2 * _LEAST_POOL)):
                break
            if guide is None or count == _LEAST_POOL:
                count = min(count * (4 if best.errors.max() > _FAR * wanted else 2), most)
            guide = None
        return best

    def _lumped(self, entries: Entries) -> Entries:
        """Put the row sums D in place of R, and D Y⁻¹ before P and r, so that free entries stay."""
        if entries.is_diagonal:
            return entries
        controls = self._controls
        sums = apply(self._norm, np.ones(len(controls.indices)))

        def sharpened(part: Affine) -> Affine:
            images = [(sums * self._inverse(term[controls.free]).T).T for term in part.terms]
            terms = np.reshape([controls.embed(each) for each in images], part.terms.shape)
            return Affine(part.thetas, terms)

        return Entries(
            sharpened(entries.pull),
            sharpened(entries.preference),
            Affine(entries.penalty.thetas, entries.penalty.terms.sum(axis=2, keepdims=True)),
            entries.neighbours[:, :1],
            entries.limits,
        )

    def _shares(self, entries: Entries) -> Array:
        """Return each unknown's chance to be drawn: by its volume, and its part in P and in Z."""
        operators, comm = self._galerkin.operators, self._controls.comm
        assert operators.limits is not None
        volumes, modes = operators.limits.volumes, self._galerkin.controls.vectors
        pulls = entries.pull.terms[:, self._controls.free] ** 2 / volumes[:, None]
        sizes = total(comm, pulls.sum(axis=1, keepdims=True))
        pulls = np.divide(pulls, sizes, out=pulls, where=sizes > 0).sum(axis=(0, 2))
        parts = np.array([volumes, pulls, volumes * np.vecdot(modes, modes)])
        sizes = total(comm, parts.sum(axis=1))
        return np.divide(1, sizes, out=np.zeros(3), where=sizes > 0) @ parts

    def _with_rule(self, system: System, entries: Entries, modes: Array) -> System:
        anchors = self._test[far_apart(self._test, np.ones(len(self._test)), _ANCHORS)]
        free = np.zeros((len(anchors), len(entries)), dtype=np.int8)
        rule = Rule(entries, modes, anchors, free, self._is_definite)
        patterns = replace(system, rule=rule).limited(anchors).pattern
        return replace(system, rule=replace(rule, patterns=patterns))


def _padded(optimum: Optimum, system: System) -> Optimum:
    """Give u and λ a zero for each vector that the basis of `system` has gained since."""
    count = (system.blocks or (0, 0))[1]
    pair = [np.pad(y, ((0, 0), (0, count - y.shape[1]))) for y in np.hsplit(optimum.response, 2)]
    return replace(optimum, response=np.hstack(pair))
