"""The L² error of a separable model on samples, and its derivatives.

With A(μ) x = B(μ) and ŷ = C(μ) x, the residual of sample k is r_k = √w_k (ŷ(μ_k) − y_k), and the
objective is ‖r‖². With the dual states x_d = A⁻ᵀ Cᵀ, a change of the matrices moves the output by

    dŷ = x_dᵀ (dB − dA x) + dC x,

so the Jacobian's rows are −θ_q x_d xᵀ, θ_p x_d and θ_k x. They are kept as these factors.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import chunks

Array = NDArray[np.float64]


class Terms(NamedTuple):
    """One array for each of A, B and C.

    As matrices, their shapes are (Qa, n, n), (Qb, n, 1) and (Qc, m, n). As the coefficients θ at
    k points, they are (k, Qa), (k, Qb) and (k, Qc).
    """

    a: Array
    b: Array
    c: Array

    def plus(self, change: Terms) -> Terms:
        return Terms(self.a + change.a, self.b + change.b, self.c + change.c)

    def rows(self, index: slice | NDArray[np.intp]) -> Terms:
        return Terms(self.a[index], self.b[index], self.c[index])


def combine(thetas: Array, terms: Array) -> Array:
    """Return Σ θ_q terms[q] at each point, shape (k, rows, columns)."""
    count, rows, columns = terms.shape
    return (thetas @ terms.reshape(count, rows * columns)).reshape(len(thetas), rows, columns)


def outer_rows(left: Array, right: Array) -> Array:
    """Return the Kronecker product of each row of `left` with that of `right`."""
    return np.einsum("ki,kj->kij", left, right).reshape(len(left), -1)


def multiply(thetas: Array, terms: Array, vectors: Array) -> Array:
    """Return (Σ θ_q terms[q]) v at each point, without forming the sums."""
    count, rows, columns = terms.shape
    flat = terms.mT.reshape(count * columns, rows)
    products = np.empty((len(vectors), rows))
    for chunk in chunks(len(vectors), count * columns):
        products[chunk] = outer_rows(thetas[chunk], vectors[chunk]) @ flat
    return products


def solve(thetas: Array, terms: Array, loads: Array) -> Array:
    """Solve (Σ θ_q terms[q]) x = loads (k, n, columns) at each point; NaN where that fails."""
    solutions = np.empty(loads.shape)
    for chunk in chunks(len(thetas), terms.shape[1] ** 2):
        try:
            solutions[chunk] = np.linalg.solve(combine(thetas[chunk], terms), loads[chunk])
        except np.linalg.LinAlgError:
            solutions[chunk] = np.nan
    return solutions


@dataclass(frozen=True)
class Objective:
    """The samples, as the optimisers see them."""

    thetas: Terms
    values: Array  # (k, m)
    roots: Array  # √w, (k, 1)

    def subset(self, index: NDArray[np.intp]) -> Objective:
        """Keep some samples, with weights that sum to 1 again."""
        roots = self.roots[index] / np.linalg.norm(self.roots[index])
        return Objective(self.thetas.rows(index), self.values[index], roots)

    def with_best_outputs(self, matrices: Terms, ridge: float) -> Terms:
        """Replace C by its least-squares fit; `ridge` is relative to each state's size."""
        design = self.roots * outer_rows(self.thetas.c, np.nan_to_num(self.at(matrices).states))
        sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        damped = np.vstack([design / sizes, ridge * np.eye(len(sizes))])
        right = np.pad(self.roots * self.values, ((0, len(sizes)), (0, 0)))
        c = np.linalg.lstsq(damped, right, rcond=1e-15)[0] / sizes[:, None]
        return matrices._replace(c=c.reshape(self.thetas.c.shape[1], matrices.a.shape[1], -1).mT)

    def at(self, matrices: Terms, states: Array | None = None) -> Iterate:
        """Solve the model at every sample, unless its `states` are known."""
        if states is None:
            states = solve(self.thetas.a, matrices.a, combine(self.thetas.b, matrices.b))[:, :, 0]
        with np.errstate(over="ignore", invalid="ignore"):
            residual = self.roots * (multiply(self.thetas.c, matrices.c, states) - self.values)
            error = float(np.linalg.norm(residual))
        return Iterate(self, matrices, states, residual, error if np.isfinite(error) else np.inf)


@dataclass(frozen=True)
class Iterate:
    """A model with its states (k, n) and residual (k, m); `error` is ‖r‖, or infinite."""

    objective: Objective
    matrices: Terms
    states: Array
    residual: Array
    error: float

    def change_from(self, previous: Iterate) -> float:
        """Return ‖ŷ − ŷ_previous‖ / ‖ŷ‖, the quantity in the paper's stopping rule."""
        size = np.linalg.norm(self.residual + self.objective.roots * self.objective.values)
        return float(np.linalg.norm(self.residual - previous.residual) / size) if size else np.inf


class Jacobian:
    """The derivative of the residual with respect to the matrices, in factored form."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate
        self.thetas, self.roots = iterate.objective.thetas, iterate.objective.roots
        a, _, c = iterate.matrices
        count, order = iterate.states.shape
        # With more outputs than states, A⁻¹ takes less memory than C A⁻¹.
        self._inverted = c.shape[1] > order
        if self._inverted:
            loads = np.broadcast_to(np.eye(order), (count, order, order))
        else:
            loads = combine(self.thetas.c, c).mT
        self._factors = solve(self.thetas.a, a.mT, loads).mT

    def duals(self, chunk: slice = slice(None)) -> Array:
        """Return √w x_dᵀ, shape (k, m, n)."""
        factors = self.roots[chunk, :, None] * self._factors[chunk]
        if self._inverted:
            return combine(self.thetas.c[chunk], self.iterate.matrices.c) @ factors
        return factors

    def apply(self, change: Terms) -> Array:
        """Return the residual's derivative along `change`, shape (k, m)."""
        return self._respond(self._load(change), change, self.iterate.states)

    def curvature(self, change: Terms) -> Array:
        """Return the residual's second derivative along `change`, shape (k, m)."""
        moved = solve(self.thetas.a, self.iterate.matrices.a, self._load(change)[..., None])[..., 0]
        return 2 * self._respond(-multiply(self.thetas.a, change.a, moved), change, moved)

    def transposed(self, residual: Array) -> Terms:
        """Return Jᵀ r. For the iterate's own residual this is half the objective's gradient."""
        states, weighted = self.iterate.states, self.roots * residual
        pulled = weighted
        if self._inverted:
            pulled = multiply(self.thetas.c, self.iterate.matrices.c.mT, weighted)
        duals = (pulled[:, None, :] @ self._factors)[:, 0]
        return Terms(
            _moments(self.thetas.a, -duals, states),
            _moments(self.thetas.b, duals, np.ones((len(duals), 1))),
            _moments(self.thetas.c, weighted, states),
        )

    def _load(self, change: Terms) -> Array:
        states = self.iterate.states
        return self.thetas.b @ change.b[:, :, 0] - multiply(self.thetas.a, change.a, states)

    def _respond(self, load: Array, change: Terms, states: Array) -> Array:
        """Return √w (C A⁻¹ load + dC states)."""
        response = (self._factors @ load[:, :, None])[:, :, 0]
        if self._inverted:
            response = multiply(self.thetas.c, self.iterate.matrices.c, response)
        return self.roots * (response + multiply(self.thetas.c, change.c, states))


def _moments(thetas: Array, left: Array, right: Array) -> Array:
    """Return Σ_k θ_q(μ_k) left_k right_kᵀ, shape (Q, rows, columns)."""
    sums = np.zeros((left.shape[1], thetas.shape[1] * right.shape[1]))
    for chunk in chunks(len(thetas), sums.shape[1]):
        sums += left[chunk].T @ outer_rows(thetas[chunk], right[chunk])
    return sums.reshape(left.shape[1], thetas.shape[1], right.shape[1]).transpose(1, 0, 2)
