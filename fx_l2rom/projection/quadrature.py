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
from fx_l2rom.projection.entries import gathered, mesh_entries, whole
from fx_l2rom.projection.galerkin import Galerkin
from fx_l2rom.projection.sums import Sums
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.limited.control import Control, MeshEntries
from fx_l2rom.reduced.limited.entries import Entries, Rule
from fx_l2rom.reduced.system import System

_POOLS = (256, 512, 1024, 2048, 4096)  # beyond that, the fit's dense factors take many seconds
_MOST_WHOLE = 20_000  # entries that every rank may hold, for queries of some 50 ms
_MOST_DENSE = 500  # the same, where they are solved for by a dense matrix
_POINTS_PER_PARAMETER, _MOST_POINTS, _TEST_POINTS = 256, 1024, 64
_ANCHORS = 16  # from the nearest of which a query takes two or three steps
_SUMS = 1e-6  # of a row's sum, by which it may lack that of its magnitudes in a mass matrix
_AHEAD = 1e-2  # of a model's error, for the rule of the next and better one
_WANTED, _NEEDED = 0.1, 0.35  # of a tolerance
_FINEST = 1e-6  # about the best that the largest pool gives


def rule_goals(tolerance: float | None, error: float) -> tuple[float, float]:
    """Return the errors that a rule should and must reach, after a model with this `error`."""
    if tolerance is None or _AHEAD * error > _WANTED * tolerance:
        return max(_AHEAD * error, _FINEST), np.inf
    return _WANTED * tolerance, _NEEDED * tolerance


@dataclass(frozen=True, eq=False)
class Limited:
    """The system with its rule, the control's entries, and the rule's relative errors (3,)."""

    system: System
    mesh: MeshEntries
    errors: Array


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

    def __call__(self, system: System, wanted: float, needed: float = np.inf) -> Limited:
        """Aim at the `wanted` relative error. Take all entries rather than miss the `needed`."""
        operators, controls = self._galerkin.operators, self._controls
        mesh = mesh_entries(operators, self._galerkin.states.vectors, self._norm)
        modes = controls.embed(apply(operators.control_mass, self._galerkin.controls.vectors))
        if self._size > _POOLS[1] and self._can_be_sampled(mesh.entries):
            sampled = self._sampled(system, mesh, modes, wanted)
            if sampled and (sampled.errors.max() <= needed or self._size > _MOST_WHOLE):
                return sampled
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

    def _sampled(
        self, system: System, mesh: MeshEntries, modes: Array, wanted: float
    ) -> Limited | None:
        """Return the first accurate rule, or the last; None if the pool gets all entries."""
        controls, lumped = self._controls, self._lumped(mesh.entries)
        sums = Sums(self._galerkin, system, Control(mesh, LiveSpace(controls)), wanted)
        shares = self._shares(lumped)
        order = (1 + noise(controls.keys, 1)) / 2 / shares
        parts = [controls.embed(np.column_stack([order, shares])), modes, sums.outputs]
        table = gathered(controls, np.hstack([*parts, lumped.table()]), order, _POOLS[-1] + 1)
        ends = np.cumsum([part.shape[1] for part in parts])
        drawn, modes, outputs, table = np.split(table, ends, axis=1)

        def rule(weights: Array) -> System:
            count = len(weights)
            entries = lumped.with_table(table[:count]).weighted(weights)
            return self._with_rule(system, entries, (weights[:, None] * modes[:count])[weights > 0])

        def prior(count: int) -> Array:
            # An entry is among the first with a chance of its share times the next one's order.
            return 1 / np.minimum(drawn[:count, 1] * drawn[count, 0], 1.0)

        best = rule(prior(_POOLS[1]))
        errors, pools = sums.errors(best, self._test), list(_POOLS)
        while pools and errors.max() > wanted:
            if (count := pools.pop(0)) >= self._size:
                return None
            pool = lumped.with_table(table[:count]).weighted(np.ones(count))
            best = rule(sums.weights(best, self._train, pool, outputs[:count], prior(count)))
            errors = sums.errors(best, self._test)
            # Doubling the pool has gained up to a factor of 8.
            if len(pools) > 1 and errors.max() > 16 * wanted:
                del pools[0]
        return Limited(best, mesh, errors)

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
