"""The costs of one control at many μ, with states and adjoints from a small space W.

The control stays on the mesh. The reduced equations see only PᵀF of it, for P = [−CᵀW  BᵀW]:

    ⎡ M  Kᵀ ⎤ ⎡ u ⎤   ⎡ b ⎤
    ⎣ K  0  ⎦ ⎣ λ ⎦ = ⎣ d ⎦ + PᵀF,        ∇J = R F − r − P (u, λ).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.distributed.algebra import Array, apply, weights
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality.system import Triple
from fx_l2rom.projection.entries import pull_of
from fx_l2rom.projection.galerkin import Galerkin
from fx_l2rom.projection.remainders import Remainders
from fx_l2rom.projection.residuals import Residuals
from fx_l2rom.projection.saddle_energy import energy_of
from fx_l2rom.projection.separated import Separated
from fx_l2rom.reduced.affine import Affine

_CHUNK_ENTRIES = 2**17
_MOST_KEPT = 2**27  # numbers in the inverses of the reduced K, beyond which they are made again

Index = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A control with its reduced `responses` (u, λ) and `costs`, a row for each sample."""

    control: Array
    responses: Array
    costs: Array


class Surrogate:
    """Starts with an empty space. Every method is collective."""

    def __init__(self, separated: Separated) -> None:
        self._separated, self.operators = separated, separated.model.operators
        self.energy = energy_of(separated.model)
        self.sketch = self.energy.sketch(separated.model.space)
        self.galerkin = Galerkin(self.operators, self.energy)
        self.residuals = Residuals(self.operators.system, separated.model.space, None, self.sketch)
        self._project()

    def __len__(self) -> int:
        return len(self.galerkin.states)

    def enrich(self, points: Array, solutions: list[Triple], level: float, most: int) -> None:
        """Add at `most` so many modes of what is new in the solutions, down to `level`."""
        own = list(map(self._separated.unknowns, points, solutions))
        self.energy.enrich(
            self.galerkin.states, Remainders(self.galerkin, own).modes(level, most)[1]
        )
        self._project()

    def _project(self) -> None:
        for images in self.galerkin.update():
            self.residuals.add(images)


class Samples:
    """The surrogate as it is now, at these `points`."""

    def __init__(self, surrogate: Surrogate, points: Array) -> None:
        operators, count = surrogate.operators, len(surrogate)
        self.points, self.operators, self._surrogate = points, operators, surrogate
        system = surrogate.galerkin.system(is_apart=True)
        assert system.stiffness is not None
        self._stiffness, self._right = system.stiffness, system.b(points)
        self._observation = Affine(system.a.thetas, system.a.terms[:, :count, :count])
        pull = pull_of(operators.system, surrogate.galerkin.states.vectors)
        self._thetas, self._width = pull.coefficients(points), pull.shape[1]
        self.features = np.hstack([np.empty((pull.shape[0], 0)), *pull.terms])
        self._inverses: Array | None = None
        self._last: tuple[Array, Array] | None = None  # shares, and their Hessian
        if len(points) * count**2 <= _MOST_KEPT:
            kept = np.empty((len(points), count, count))
            for rows, inverses, _ in self._blocks(np.arange(len(points))):
                kept[rows] = inverses
            self._inverses = kept

    def __call__(self, control: Array) -> Evaluation:
        """Evaluate a control, given by this rank's unknowns."""
        loads = self._right.copy()
        seen = total(self.operators.comm, control @ self.features)
        loads[:, self._pulled] += self._thetas @ seen.reshape(self._thetas.shape[1], self._width)
        responses = np.empty(loads.shape)
        for rows, inverses, observation in self._blocks(np.arange(len(self.points))):
            target, load = np.hsplit(loads[rows, :, None], 2)
            state = inverses @ load
            responses[rows] = np.hstack([state, inverses.mT @ (target - observation @ state)])[
                ..., 0
            ]
        vectors, coefficients = self._own_terms(control)
        shares = np.ones(vectors.shape[1])
        shares[: len(self.operators.system.penalty)] = 0.5
        own = coefficients @ (shares * total(self.operators.comm, control @ vectors))
        costs = self.operators.cost_offset(self.points) + own - np.vecdot(loads, responses) / 2
        return Evaluation(control, responses, costs)

    def gradients(self, found: Evaluation, *, is_smooth: bool = True) -> tuple[Array, Array]:
        """Return vectors (entries, t) and coefficients (samples, t) that make up each ∇J.

        The L¹ term is left out of the smooth one.
        """
        vectors, coefficients = self._own_terms(found.control, is_smooth=is_smooth)
        pulled = self._thetas[..., None] * found.responses[:, None, self._pulled]
        pulled = pulled.reshape(len(self.points), self.features.shape[1])
        return np.hstack([self.features, vectors]), np.hstack([-pulled, coefficients])

    def hessian(self, shares: Array) -> Array:
        """Return H: the Hessian of Σ shares J is Σ shares R + Φ H Φᵀ, for the `features` Φ."""
        if self._last is None or not np.array_equal(shares, self._last[0]):
            self._last = shares.copy(), self._hessian(shares)
        return self._last[1]

    def _hessian(self, shares: Array) -> Array:
        count, width = self._thetas.shape[1], self._width
        sums = np.zeros((count * count, width * width))
        for rows, inverses, observation in self._blocks(np.flatnonzero(shares)):
            block = inverses.mT @ (observation @ inverses)
            if width > block.shape[1]:
                block = np.block([[0 * block, -inverses], [-inverses.mT, block]])
            pairs = np.einsum("k,kq,kp->qpk", shares[rows], self._thetas[rows], self._thetas[rows])
            sums += pairs.reshape(count**2, len(rows)) @ block.reshape(len(rows), width**2)
        sums = sums.reshape(count, count, width, width).swapaxes(1, 2)
        return sums.reshape(count * width, count * width)

    def doubts(self, found: Evaluation) -> Array:
        """Return for each sample a size that is roughly in proportion to its gradient's error.

        It is the larger relative residual on the mesh, as random probes see it, times the adjoint.
        """
        surrogate, system, points = self._surrogate, self.operators.system, self.points
        extended = np.column_stack([found.responses, np.ones(len(points))])
        is_state = np.arange(extended.shape[1]) < len(surrogate)
        is_adjoint = np.roll(is_state, len(surrogate))
        _, of_adjoint, of_state = surrogate.residuals.terms(surrogate.galerkin.sizes)
        relative = []
        for residual, matrix, sign, own in (
            (of_adjoint, system.cross, 1.0, is_adjoint),
            (of_state, system.coupling, -1.0, is_state),
        ):
            pushed = surrogate.sketch([apply(term, found.control) for term in matrix.terms])
            right = residual.times(points, extended * ~own)
            right += sign * weights(matrix.thetas, points) @ pushed.T
            whole, size = (
                np.linalg.norm(x, axis=1)
                for x in (right + residual.times(points, extended * own), right)
            )
            relative.append(np.divide(whole, size, out=np.zeros(len(size)), where=size > 0))
        return np.max(relative, axis=0) * np.linalg.norm(extended * is_adjoint, axis=1)

    @property
    def _pulled(self) -> slice:
        return slice(self._right.shape[1] - self._width, None)

    def _own_terms(self, control: Array, *, is_smooth: bool = False) -> tuple[Array, Array]:
        """Return the terms of R F − r + w sign(F) as columns, and their θ at each sample."""
        system, limits = self.operators.system, self.operators.limits
        pairs = [(theta, apply(term, control)) for theta, term in system.penalty.items()]
        pairs += [(theta, -term) for theta, term in system.right[0].items()]
        if limits is not None and not is_smooth:
            pairs.append((limits.sparsity, limits.volumes * np.sign(control)))
        vectors = np.reshape([term for _, term in pairs], (len(pairs), len(control))).T
        return vectors, weights((theta for theta, _ in pairs), self.points)

    def _blocks(self, rows: Index) -> Iterator[tuple[Index, Array, Array]]:
        """Give runs of these samples, with K⁻¹ and M."""
        step = max(_CHUNK_ENTRIES // max(self._stiffness.size, 1) ** 2, 16)
        for start in range(0, len(rows), step):
            own = rows[start : start + step]
            run = slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own  # no copy
            inverses = self._inverted(own) if self._inverses is None else self._inverses[run]
            yield own, inverses, self._observation.unless_constant(self.points[own])

    def _inverted(self, rows: Index) -> Array:
        points, is_coercive = self.points[rows], self._surrogate.energy.pencil is not None
        is_kept_positive = is_coercive and self._surrogate.galerkin.has_many_terms
        matrices = (self._stiffness.positive if is_kept_positive else self._stiffness)(points)
        try:
            return np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            point = points[np.abs(np.linalg.slogdet(matrices)[0]).argmin()].tolist()
            raise RuntimeError(f"the reduced state equation is singular at μ = {point}") from None
