"""The errors of a projected model, from its residuals, at a cost independent of the mesh.

r_f, r_λ and r_u are the dual norms of the residuals of the gradient, adjoint and state equations:
the first in the control's norm Y, the others in the energy norm X. `Stability` turns them into
bounds where the state operator is coercive and the penalty definite. Elsewhere `Calibration` turns
them into estimates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.enclosure import Enclosure

Array = NDArray[np.float64]

_CHUNK_ENTRIES = 2**21
_SEMIDEFINITE = -1e-9  # a lower bound of zero, less the margins of its proof


@dataclass(frozen=True)
class ErrorBound:
    """A reduced model's absolute errors at most, each of shape (n,).

    Attributes
    ----------
    control, state
        In the L² norm. They are infinite where coercivity could not be shown.
    cost
        Of the optimal cost.
    reference
        The model that the errors are measured against.
    kind
        "bound" if every constant is proved, and otherwise "estimate".
    """

    control: Array
    state: Array
    cost: Array
    reference: str
    kind: str = "bound"


@dataclass(frozen=True)
class Convexity:
    """The cost's Hessian is ρ(μ) Y in the control, plus something semidefinite."""

    penalty: Enclosure  # of R, or of the whole Hessian if it `is_joint`
    observation: Enclosure  # of M, or again of the whole Hessian
    least: float  # ρ at the centre
    is_joint: bool  # there are terms in both u and f

    def __call__(self, points: Array) -> Array:
        """Return ρ, shape (n,); it proves nothing where it is not positive."""
        is_convex = self.observation.lower(points) >= _SEMIDEFINITE * self.observation.upper(points)
        return np.where(is_convex, self.least * self.penalty.lower(points), 0.0)


@dataclass(frozen=True)
class Stability:
    """The constants of the bounds.

    Let α be the coercivity constant of K in X, vᵀM v ≤ c² ‖v‖²_X and vᵀB f ≤ γ ‖f‖_Y ‖v‖_X. Put

        d = c r_u / α            the observed state error at a fixed control,
        g = r_f + γ r_λ / α      the error of the cost's gradient at a fixed state.

    The reduced Hessian is at least ρ + TᵀT, where T maps a control to what the cost observes of it,
    with ‖T‖ ≤ s = c γ / α unless the cost joins u and f. The control's error is that Hessian's
    inverse applied to a vector g + Tᵀd of these sizes, so the singular values of T give

        ‖f − f_r‖_Y ≤ g / ρ + d max σ / (ρ + σ²) over 0 ≤ σ ≤ s,

    and the state and the cost follow from it; docs/method.md has the steps. The observed state is
    off by d + g max σ / (ρ + σ²) at most, which is sharper where the cost observes all of it.

    Under bounds or sparsity, g + Tᵀd bounds the projected gradient, and the variational inequality
    gives the same three bounds. The residuals are then those of the control's linear part, and
    what is left of it, of size `kinks` in Y, adds to them through B, C and E.
    """

    coercivity: Enclosure
    convexity: Convexity
    coupling: Affine  # γ ≤ Σ |θ_q| terms[q], terms (Q,)
    extension: Affine  # the same for ‖E f‖ in L², the state that a Dirichlet control sets
    observed_constant: float  # c at the centre
    poincare_constant: float  # ‖v‖ ≤ poincare_constant ‖v‖_X in L² of the whole domain
    control_constant: float  # ‖f‖ ≤ control_constant ‖f‖_Y in L²
    is_proved: bool
    observed_share: float = 0.0  # M ≥ this times the L² norm, at the centre
    crossing: Affine | None = None  # as `coupling`, for C; only a limited control needs it

    def __post_init__(self) -> None:
        numbers = [self.observed_constant, self.poincare_constant, self.control_constant]
        numbers.append(self.observed_share)
        sums = [each for each in (self.coupling, self.extension, self.crossing) if each]
        if any(each.shape for each in sums):
            raise ValueError("the terms of coupling, extension and crossing must be scalars")
        if not np.isfinite(np.concatenate([numbers, *(each.terms for each in sums)])).all():
            raise ValueError("the constants of the bounds must be finite")

    def errors(self, points: Array, residuals: Array, kinks: Array | float) -> Array:
        """Bound the errors of control, state and cost by `residuals`; both have shape (3, n)."""
        r_f, r_adjoint, r_state = residuals
        alpha, rho = self.coercivity.lower(points), self.convexity(points)
        holds = (alpha > 0) & (rho > 0)
        alpha, rho = np.where(holds, alpha, 1.0), np.where(holds, rho, 1.0)
        gamma, fixed, crossed = (
            np.abs(each.coefficients(points)) @ each.terms if each else 0.0
            for each in (self.coupling, self.extension, self.crossing)
        )
        r_adjoint, r_state = r_adjoint + crossed * kinks, r_state + gamma * kinks
        c = self.observed_constant * np.sqrt(np.abs(self.convexity.observation.upper(points)))

        d, g, s = c * r_state / alpha, r_f + gamma * r_adjoint / alpha, c * gamma / alpha
        sigma, seen = np.minimum(s, np.sqrt(rho)), s / np.sqrt(rho + s**2)
        if self.convexity.is_joint:
            sigma, seen = np.sqrt(rho), np.ones_like(s)
        gain = sigma / (rho + sigma**2)
        control = g / rho + d * gain
        state = self.poincare_constant * (r_state + gamma * control) / alpha + fixed * control
        if self.observed_share and not self.convexity.is_joint:
            share = self.observed_share * self.convexity.observation.lower(points)
            sharper = (d + g * gain) / np.sqrt(np.where(share > 0, share, 1.0))
            state = np.where(share > 0, np.minimum(state, sharper), state)
        state = state + fixed * kinks
        cost = r_adjoint * r_state / alpha + np.maximum(d, g / np.sqrt(rho) + d * seen) ** 2 / 2
        return np.where(holds, [self.control_constant * control, state, cost], np.inf)


@dataclass(frozen=True)
class Calibration:
    """Errors as multiples of the relative residual η, with `factors` measured on snapshots.

    They are η ‖F‖, η ‖U‖_X and η² ‖U‖_X ‖Λ‖_X, each times its factor. An interpolated factor leaves
    errors that no residual shows: the same for η = 1, times `floors`.
    """

    factors: Array  # (3,)
    floors: Array | None = None  # (3,)

    def __post_init__(self) -> None:
        parts = [self.factors] if self.floors is None else [self.factors, self.floors]
        if any(part.shape != (3,) or not np.isfinite(part).all() for part in parts):
            raise ValueError("a calibration needs three finite factors")

    def errors(self, relative: Array, sizes: Array) -> Array:
        """Estimate the errors (3, n), from η (n,) and the norms of F, U and Λ (3, n)."""
        control, state, adjoint = relative * sizes
        errors = self.factors[:, None] * np.array([control, state, state * adjoint])
        if self.floors is not None:
            errors += Calibration(self.floors).errors(np.ones(len(relative)), sizes)
        return errors


@dataclass(frozen=True)
class Certificate:
    """The offline half of the error bounds or estimates; it has either kind of constants.

    Each residual has terms of shape (k, order + 1), which map (x, 1) to coordinates in an
    orthonormal basis of its Riesz representers. Its norm is then a plain Euclidean one, free of
    the cancellation that limits the expanded square to the root of the machine precision.
    """

    reference: str
    residuals: tuple[Affine, Affine, Affine]  # of the gradient, adjoint and state equations
    blocks: tuple[int, int]  # the sizes of F and U in x = (F, U, Λ), whose bases are orthonormal
    stability: Stability | None
    calibration: Calibration | None
    cost_rounding: float  # what rounding may add to the error of a computed cost

    def __post_init__(self) -> None:
        columns = self.blocks[0] + 2 * self.blocks[1] + 1
        for residual in self.residuals:
            if len(residual.shape) != 2 or residual.shape[1] != columns:
                raise ValueError(f"a residual has shape {residual.shape}, not (any, {columns})")
            if not np.isfinite(residual.terms).all():
                raise ValueError("a residual holds NaN or infinity")
        if (self.stability is None) == (self.calibration is None) or not self.cost_rounding >= 0:
            raise ValueError(
                "a certificate needs one kind of constants, and a rounding of at least 0"
            )

    @property
    def kind(self) -> str:
        return "bound" if self.stability and self.stability.is_proved else "estimate"

    @property
    def doubt(self) -> str:
        """Why an estimate is no bound."""
        if self.calibration is not None and self.calibration.floors is not None:
            return "a factor was interpolated, and its error is known only from unseen points"
        if self.stability is None:
            return (
                "the state operator was not shown to be coercive, as multigrid cannot, or the "
                "penalty to be definite"
            )
        return "its constants were not proved, as multigrid and file format 1 do not prove them"

    def residual_norms(self, points: Array, states: Array) -> Array:
        """Return r_f, r_λ and r_u, shape (3, n), for reduced `states` (n, order)."""
        return self._norms(points, np.column_stack([states, np.ones(len(states))]))

    def relative_residual(self, points: Array, states: Array) -> Array:
        """Return η, shape (n,): the largest residual, each against the largest of its summands."""
        extended = np.column_stack([states, np.ones(len(states))])
        blocks = np.repeat(np.arange(4), [*self.blocks, self.blocks[1], 1])
        masks = np.vstack([np.ones(len(blocks)), blocks == np.arange(4)[:, None]])
        norms = self._norms(np.tile(points, (5, 1)), np.vstack(list(masks[:, None] * extended)))
        whole, *parts = np.hsplit(norms, 5)
        largest = np.max(parts, axis=0)
        return (whole / np.where(largest > 0, largest, 1.0)).max(axis=0)

    def errors(self, points: Array, states: Array, kinks: Array | float = 0.0) -> Array:
        """Return the errors of control, state and cost at most, shape (3, n)."""
        if self.stability is not None:
            errors = self.stability.errors(points, self.residual_norms(points, states), kinks)
        elif self.calibration is not None:
            parts = np.split(states, np.cumsum(self.blocks), axis=1)
            sizes = np.array([np.linalg.norm(part, axis=1) for part in parts])
            errors = self.calibration.errors(self.relative_residual(points, states), sizes)
        return errors + [[0.0], [0.0], [self.cost_rounding]]  # noqa: RUF005  (an array's sum)

    def _norms(self, points: Array, extended: Array) -> Array:
        norms = np.empty((3, len(points)))
        for residual, row in zip(self.residuals, norms, strict=True):
            count, rows, columns = residual.terms.shape
            matrix = residual.terms.reshape(count * rows, columns)
            step = max(1, _CHUNK_ENTRIES // max(1, count * rows))
            for start in range(0, len(points), step):
                own, thetas = (
                    extended[start : start + step],
                    residual.coefficients(points[start : start + step]),
                )
                products = (own @ matrix.T).reshape(len(own), count, rows)
                row[start : start + step] = np.linalg.norm(thetas[:, None] @ products, axis=(1, 2))
        return norms
