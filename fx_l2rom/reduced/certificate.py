"""Error bounds of a projected model, at a cost independent of the mesh.

Let X be the energy inner product at the reference parameter, α(μ) a lower bound of the
coercivity constant in X, and r_f, r_λ, r_u the dual norms of the residuals of the gradient,
adjoint and state equations. With ‖v‖_obs ≤ c ‖v‖_X and (f, v) ≤ γ ‖f‖ ‖v‖_X, put

    d = c r_u / α            the observed state error at a fixed control,
    g = r_f + γ r_λ / α      the error of the cost's gradient at a fixed state,
    s = c γ / α              a bound of the control-to-observation map S.

The control error is (2β + S*S)⁻¹ applied to a vector g + S*d of these sizes, so the singular
values of S give

    ‖f − f_r‖ ≤ g / 2β + d m,      m = max σ / (2β + σ²) over 0 ≤ σ ≤ s,

and the state and the cost follow from it; docs/method.md has the steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Affine

Array = NDArray[np.float64]

_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True)
class ErrorBound:
    """Upper bounds of a projected model's absolute errors, each of shape (n,).

    Attributes
    ----------
    control, state
        Bounds in the L² norm. They are infinite where coercivity could not be shown.
    cost
        Bound of the error of the optimal cost.
    reference
        The model that the errors are measured against.
    """

    control: Array
    state: Array
    cost: Array
    reference: str


def coercivity_bound(thetas: Array, spectra: Array, anchors: Array, values: Array) -> Array:
    """Bound the coercivity constant of Σ θ_q K_q from below, by successive constraints.

    `spectra` (Q, 2) encloses the Rayleigh quotients of each K_q, and the constant is at least
    `values[k]` for the coefficients `anchors[k]`. For every t ≥ 0, θ = t anchor + rest bounds it
    by t value + Σ min(rest_q spectra_q). The best t is 0 or one of the ratios θ_q / anchor_q;
    for positive terms the smallest ratio is the min-θ bound.
    """

    def enclosed(rest: Array) -> Array:
        return np.minimum(rest * spectra[:, 0], rest * spectra[:, 1]).sum(axis=1)

    best = enclosed(thetas)
    for anchor, value in zip(anchors, values, strict=True):
        for q in np.flatnonzero(anchor):
            t = np.maximum(thetas[:, q] / anchor[q], 0.0)
            best = np.maximum(best, t * value + enclosed(thetas - t[:, None] * anchor))
    return best


@dataclass(frozen=True)
class Certificate:
    """The offline half of the error bounds.

    Each residual has terms of shape (k, order + 1), which map (x, 1) to coordinates in an
    orthonormal basis of its Riesz representers. Its norm is then a plain Euclidean one, free of
    the cancellation that limits the expanded square to the root of the machine precision.
    """

    reference: str
    gradient_residual: Affine
    adjoint_residual: Affine
    state_residual: Affine
    penalty: Affine  # 2β, terms (Q,)
    coupling: Affine  # γ ≤ Σ |θ_q| terms[q], terms (Q,)
    spectra: Affine  # the θ of K, and the range of each term's Rayleigh quotient, terms (Q, 2)
    anchors: Array  # (k, Q)
    anchor_values: Array  # (k,)
    observed_constant: float  # c
    poincare_constant: float  # ‖v‖ ≤ poincare_constant ‖v‖_X in L² of the whole domain
    cost_rounding: float  # what rounding may add to the error of a computed cost

    def residual_norms(self, points: Array, states: Array) -> Array:
        """Return r_f, r_λ and r_u, shape (3, n), for reduced `states` (n, order)."""
        extended = np.column_stack([states, np.ones(len(states))])
        residuals = (self.gradient_residual, self.adjoint_residual, self.state_residual)
        return np.stack([_norms(residual, points, extended) for residual in residuals])

    def coercivity(self, points: Array) -> Array:
        """Return α, shape (n,); it proves nothing where it is not positive."""
        thetas = self.spectra.coefficients(points)
        return coercivity_bound(thetas, self.spectra.terms, self.anchors, self.anchor_values)

    def bounds(self, points: Array, states: Array) -> ErrorBound:
        """Bound the errors of the reduced `states` (n, order) at `points` (n, d)."""
        r_f, r_adjoint, r_state = self.residual_norms(points, states)
        alpha, penalty = self.coercivity(points), self.penalty(points)
        proven = (alpha > 0) & (penalty > 0)
        alpha, penalty = np.where(proven, alpha, 1.0), np.where(proven, penalty, 1.0)
        gamma = np.abs(self.coupling.coefficients(points)) @ self.coupling.terms

        d = self.observed_constant * r_state / alpha
        g = r_f + gamma * r_adjoint / alpha
        s = self.observed_constant * gamma / alpha
        sigma = np.minimum(s, np.sqrt(penalty))
        control = g / penalty + d * sigma / (penalty + sigma**2)
        state = self.poincare_constant * (r_state + gamma * control) / alpha
        descent = g / np.sqrt(penalty) + d * s / np.sqrt(penalty + s**2)
        cost = r_adjoint * r_state / alpha + np.maximum(d, descent) ** 2 / 2 + self.cost_rounding
        control, state, cost = (np.where(proven, b, np.inf) for b in (control, state, cost))
        return ErrorBound(control, state, cost, self.reference)


def _norms(residual: Affine, points: Array, extended: Array) -> Array:
    count, rows, columns = residual.terms.shape
    matrix = residual.terms.transpose(0, 2, 1).reshape(count * columns, rows)
    norms = np.empty(len(points))
    step = max(1, _CHUNK_ENTRIES // max(1, rows, count * columns))
    for start in range(0, len(points), step):
        chunk = slice(start, start + step)
        products = residual.coefficients(points[chunk])[:, :, None] * extended[chunk, None, :]
        norms[chunk] = np.linalg.norm(products.reshape(len(products), -1) @ matrix, axis=1)
    return norms
