"""The offline half of the residual estimator.

Each residual is a sum of θ(μ) · (one reduced unknown) · (a fixed functional). Their Riesz
representers are expressed in an orthonormal basis as the reduced space grows, so that the online
half works on their coordinates alone. Residuals are tested in the model's trial space, which makes
that model the reference of the bounds.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from fx_l2rom.distributed.algebra import Array, apply, diagonal, weights
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.projection.energy import Energy
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.certificate import Certificate

_FLOOR = 1e-13
_CONTROL, _STATE, _ADJOINT, _DATA = range(4)

Entry = tuple[Theta, int, int, Array]
"""θ, the block of the unknowns that it multiplies, the first of them, and their coordinates."""


class Estimator:
    """Follows a growing reduced space. `points` are where coercivity is to be shown."""

    def __init__(self, energy: Energy, points: Array) -> None:
        self._energy, self._model, self._operators = energy, energy.model, energy.model.operators
        self._dual, self._pulled = Basis(energy.inverse.matrix), Basis(self._operators.control_mass)
        self._sizes = (0, 0)
        self._constants = _constants(energy, points)
        self._rounding = 0.0
        target, load = self._operators.target, self._operators.load
        self._gradient: list[Entry] = []
        self._adjoint = self._represent(
            _DATA, 0, zip(target.thetas, -target.terms[:, :, None], strict=True)
        )
        self._state = self._represent(
            _DATA, 0, zip(load.thetas, -load.terms[:, :, None], strict=True)
        )

    def certificate(self, controls: Array, states: Array) -> Certificate:
        """Take in the columns that the bases have product, and return the online half."""
        (old_controls, old_states), self._sizes = self._sizes, (controls.shape[1], states.shape[1])
        operators = self._operators
        z, w = controls[:, old_controls:], states[:, old_states:]

        self._state += self._represent(
            _CONTROL, old_controls, ((t, -apply(b, z)) for t, b in operators.coupling.items())
        )
        self._adjoint += self._represent(
            _STATE, old_states, [(ONE, apply(operators.observed_mass, w))]
        )
        forward = self._represent(
            _STATE, old_states, ((t, apply(k, w)) for t, k in operators.stiffness.items())
        )
        self._state += forward
        if self._model.system.symmetric:
            self._adjoint += [(theta, _ADJOINT, first, part) for theta, _, first, part in forward]
        else:
            backward = ((t, apply(k, w, transpose=True)) for t, k in operators.stiffness.items())
            self._adjoint += self._represent(_ADJOINT, old_states, backward)
        self._gradient.append(
            (operators.penalty, _CONTROL, old_controls, self._pulled.extend(z, _FLOOR))
        )
        for theta, coupling in operators.coupling.items():
            pulled = self._model.schur.mass_inverse(apply(coupling, w, transpose=True))
            self._gradient.append(
                (theta, _ADJOINT, old_states, -self._pulled.extend(pulled, _FLOOR))
            )

        return replace(
            self._constants,
            gradient_residual=self._residual(self._gradient, len(self._pulled)),
            adjoint_residual=self._residual(self._adjoint, len(self._dual)),
            state_residual=self._residual(self._state, len(self._dual)),
            cost_rounding=self._rounding,
        )

    def note_rounding(self, point: Array, state: Array, adjoint: Array) -> None:
        """Allow for the rounding of Λᵀ K U and of the cost's large terms, as in this snapshot."""
        operators = self._operators
        thetas = np.abs(weights(operators.stiffness.thetas, point[None])[0])
        stiff = thetas @ np.abs([diagonal(term) for term in operators.stiffness.terms])
        work = operators.comm.allreduce(np.abs(state * adjoint) @ stiff)
        offset = operators.cost_offset
        large = np.abs(offset.coefficients(point[None])[0]) @ np.abs(offset.terms)
        self._rounding = max(self._rounding, float(np.finfo(float).eps * (4 * work + 1e3 * large)))

    def _represent(
        self, block: int, first: int, terms: Iterable[tuple[Theta, Array]]
    ) -> list[Entry]:
        pairs = [
            (theta, self._energy.inverse(self._model.space.restrict(term))) for theta, term in terms
        ]
        if not pairs:
            return []
        coordinates = self._dual.extend(np.hstack([term for _, term in pairs]), _FLOOR)
        parts = np.split(coordinates, len(pairs), axis=1)
        return [(theta, block, first, part) for (theta, _), part in zip(pairs, parts, strict=True)]

    def _residual(self, entries: list[Entry], rows: int) -> Affine:
        controls, states = self._sizes
        starts = np.cumsum([0, controls, states, states])
        places = {theta: q for q, theta in enumerate(dict.fromkeys(entry[0] for entry in entries))}
        terms = np.zeros((len(places), rows, starts[-1] + 1))
        for theta, block, first, part in entries:
            start = starts[block] + first
            terms[places[theta], : len(part), start : start + part.shape[1]] += part
        return Affine(tuple(places), terms)


def _constants(energy: Energy, points: Array) -> Certificate:
    """Return a certificate that lacks only its residuals."""
    model, operators = energy.model, energy.model.operators

    def schur(coupling: object, adjoint: Array) -> Array:
        pulled = apply(coupling, model.space.prolong(adjoint), transpose=True)
        return model.space.restrict(apply(coupling, model.schur.mass_inverse(pulled)))

    if energy.is_coercive:
        spectra = energy.spectra()
        anchors, values = energy.anchors(spectra, points)
    else:
        spectra, anchors, values = Affine((ONE,), np.zeros((1, 2))), np.empty((0, 1)), np.empty(0)
    poincare = energy.embedding(partial(apply, model.system.mass))
    observed = (
        poincare
        if operators.observes_all
        else energy.embedding(partial(apply, model.system.observed_mass))
    )
    couplings = [energy.embedding(partial(schur, term)) for term in operators.coupling.terms]
    nothing = Affine((), np.empty((0, 0, 1)))
    return Certificate(
        reference=model.space.description,
        gradient_residual=nothing,
        adjoint_residual=nothing,
        state_residual=nothing,
        penalty=Affine((operators.penalty,), np.ones(1)),
        coupling=Affine(operators.coupling.thetas, np.array(couplings)),
        spectra=spectra,
        anchors=anchors,
        anchor_values=values,
        observed_constant=observed,
        poincare_constant=poincare,
        cost_rounding=0.0,
    )
