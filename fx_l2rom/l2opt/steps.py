"""Damped least-squares steps: the p that minimises ‖J p − r‖² + λ ‖p‖².

The Jacobian J has a row for each sample and output, and a column for each unknown. Its size
decides how the step is found:

- A small J is formed and decomposed. Only this resolves errors near the machine precision.
- With few rows, p = Jᵀ (J Jᵀ + λ)⁻¹ r, and J Jᵀ comes from the factors of the rows.
- Otherwise conjugate gradients need products with J alone. Each block of Jᵀ J is close to a
  Kronecker product, whose inverse is the preconditioner.

The first two take a Cholesky factor, which is ten times cheaper, for as long as λ is large enough.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import eye_array
from scipy.sparse.linalg import LinearOperator, cg

from fx_l2rom.l2opt.objective import Array, Jacobian, Objective, outer_rows
from fx_l2rom.l2opt.unknowns import Block, Unknowns
from fx_l2rom.reduced.affine import chunks

_DENSE_WORK = 2.5e8
_SAMPLE_ROWS = 1200
_CG_STEPS = 30
_SAFE = 1e-12  # of a Gram matrix's trace: the damping that leaves its Cholesky factor four digits
_WORK, FEWEST_STEPS, _MOST_STEPS = 3e11, 9, 300


@dataclass(frozen=True)
class Solver:
    """`solve(r, λ)` gives the step; `scale` estimates ‖J‖², and λ must exceed `floor * scale`."""

    solve: Callable[[Array, float], Array]
    scale: float
    floor: float


Strategy = Callable[[Jacobian, Unknowns], Solver]


def choose_strategy(objective: Objective, unknowns: Unknowns) -> tuple[Strategy, float]:
    """Return the way to find steps for a problem of this size, and the work of one step.

    Work is counted in operations of a matrix product; the factors allow for slower routines.
    """
    rows, columns, samples = objective.values.size, unknowns.size, len(objective.values)
    order = unknowns.shapes[0][1]
    product = 4.0 * samples * sum(np.prod(shape) for shape in unknowns.shapes)
    solves = 3 * product + samples * (12 * order**3 + 1500 * order**2)
    dense = rows * columns * min(rows, columns)
    if dense <= _DENSE_WORK and rows * columns <= 1e7:
        return by_decomposition, solves + 30 * dense + 200 * rows * columns
    if rows <= _SAMPLE_ROWS:
        return in_sample_space, solves + 10 * rows**3
    factors = sum(10 * (block.shape[0] * block.shape[2]) ** 3 for block in unknowns.blocks)
    return by_conjugate_gradients, solves + factors + _CG_STEPS * (6 * product + 8e7)


def affordable_steps(objective: Objective, unknowns: Unknowns, share: float = 1.0) -> int:
    """Return the default limit of steps. It counts work, not time, so that fits are repeatable."""
    _, work = choose_strategy(objective, unknowns)
    return int(np.clip(share * _WORK / work, FEWEST_STEPS, _MOST_STEPS))


def dense_jacobian(jacobian: Jacobian, unknowns: Unknowns) -> Array:
    """Form J, shape (samples × outputs, unknowns)."""
    columns = []
    for block in unknowns.blocks:
        thetas, pairs = _row_factors(jacobian, block)
        entries = np.sum([outer_rows(left, right) for left, right in pairs], axis=0)
        columns.append(outer_rows(thetas, entries))
    return np.hstack(columns)


def by_decomposition(jacobian: Jacobian, unknowns: Unknowns) -> Solver:
    matrix = dense_jacobian(jacobian, unknowns)
    is_wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if is_wide else matrix  # LAPACK is faster on it
    gram, decomposed = _Gram(tall.T @ tall), cache(lambda: np.linalg.svd(tall, full_matrices=False))

    def solve(residual: Array, damping: float) -> Array:
        residual = residual.ravel()
        if gram.is_safe(damping):
            return (
                tall @ gram.solve(residual, damping)
                if is_wide
                else gram.solve(residual @ tall, damping)
            )
        first, values, second = decomposed()
        left, right = (second, first) if is_wide else (first.T, second.T)
        return right @ (values / (values**2 + damping) * (left @ residual))

    return Solver(solve, gram.norm, 1e-30)


def in_sample_space(jacobian: Jacobian, unknowns: Unknowns) -> Solver:
    shape = jacobian.iterate.residual.shape
    sums = np.zeros((shape[0] * shape[1],) * 2)
    for block in unknowns.blocks:
        thetas, pairs = _row_factors(jacobian, block)
        products = sum((p @ r.T) * (q @ s.T) for p, q in pairs for r, s in pairs)
        sums += (thetas @ thetas.T) * products
    gram = _Gram(sums)

    def solve(residual: Array, damping: float) -> Array:
        multipliers = gram.solve(residual.ravel(), damping)
        return unknowns.restrict(jacobian.transposed(multipliers.reshape(shape)))

    return Solver(solve, gram.norm, 1e-15)


class _Gram:
    """Solves with G + λ, for a positive semidefinite G."""

    def __init__(self, matrix: Array) -> None:
        self._trace, unit = matrix.trace(), np.eye(len(matrix))
        self._factor = lru_cache(1)(
            lambda damping: cho_factor(matrix + damping * unit, check_finite=False)
        )
        self._decomposed = cache(lambda: np.linalg.eigh(matrix))
        column = matrix[matrix.diagonal().argmax()] / (self._trace or 1.0)
        self.norm = float(np.linalg.norm(matrix @ column) / (np.linalg.norm(column) or 1.0))

    def is_safe(self, damping: float) -> bool:
        return bool(damping > _SAFE * self._trace)

    def solve(self, right: Array, damping: float) -> Array:
        if self.is_safe(damping):
            return cho_solve(self._factor(damping), right, check_finite=False)
        values, vectors = self._decomposed()
        return vectors @ (right @ vectors / (np.maximum(values, 0.0) + damping))


def by_conjugate_gradients(jacobian: Jacobian, unknowns: Unknowns) -> Solver:
    factors = [_kronecker_factors(jacobian, block) for block in unknowns.blocks]

    def solve(residual: Array, damping: float) -> Array:
        def normal(vector: Array) -> Array:
            image = jacobian.apply(unknowns.expand(vector))
            return unknowns.restrict(jacobian.transposed(image)) + damping * vector

        def precondition(vector: Array) -> Array:
            parts = []
            for part, (left, values, right) in zip(unknowns.split(vector), factors, strict=True):
                count, rows, columns = part.shape
                flat = part.transpose(1, 0, 2).reshape(rows, count * columns)
                flat = left @ (left.T @ flat @ right / (values + damping)) @ right.T
                parts.append(flat.reshape(rows, count, columns).transpose(1, 0, 2).ravel())
            return np.concatenate(parts)

        shape = (unknowns.size, unknowns.size)
        gradient = unknowns.restrict(jacobian.transposed(residual))
        # An unfinished solve is still a descent direction, and the caller tests every step.
        step, _ = cg(
            LinearOperator(shape, normal, dtype=float),
            gradient,
            rtol=1e-4,
            maxiter=_CG_STEPS,
            M=LinearOperator(shape, precondition, dtype=float),
        )
        return step

    return Solver(solve, max(values.max() for _, values, _ in factors), 1e-15)


def _row_factors(jacobian: Jacobian, block: Block) -> tuple[Array, list[tuple[Array, Array]]]:
    """Return θ and pairs (left, right) such that a block of a row of J is θ ⊗ Σ left ⊗ right."""
    samples, outputs = jacobian.iterate.residual.shape
    thetas = np.repeat(jacobian.thetas[block.matrix] @ block.mixing, outputs, axis=0)
    states = np.repeat(jacobian.iterate.states, outputs, axis=0)
    if block.matrix == 2:
        picks = jacobian.roots[:, :, None] * np.eye(outputs)
        return thetas, [(picks.reshape(-1, outputs), states)]
    duals = jacobian.duals().reshape(samples * outputs, -1)
    if block.matrix == 1:
        return thetas, [(duals[:, block.rows], np.ones((len(duals), 1)))]
    pairs = [(-duals[:, block.rows], block.seen(states[:, block.columns]))]
    if block.mirrored:
        pairs.append((states[:, block.rows], -block.seen(duals[:, block.columns])))
    return thetas, pairs


def _kronecker_factors(jacobian: Jacobian, block: Block) -> tuple[Array, Array, Array]:
    """Approximate a block of Jᵀ J by G ⊗ H; return G's eigenvectors, all eigenvalues, and H's.

    G sums the left factors of J's rows and H the right ones, each weighted by the other's size.
    """
    samples, outputs = jacobian.iterate.residual.shape
    states, thetas = jacobian.iterate.states, jacobian.thetas[block.matrix] @ block.mixing
    if block.matrix == 2:
        right = jacobian.roots * outer_rows(thetas, states)
        values, vectors = np.linalg.eigh(right.T @ right)
        return eye_array(outputs), np.maximum(values, 0.0)[None, :], vectors

    count, rows, columns = block.shape
    left_sum, right_sum = np.zeros((rows, rows)), np.zeros((count * columns,) * 2)
    for chunk in chunks(samples, max(outputs, count) * states.shape[1] // 8):
        left = jacobian.duals(chunk)[:, :, block.rows]
        right = thetas[chunk]
        if block.matrix == 0:
            right = outer_rows(right, block.seen(states[chunk, block.columns]))
        weighted_left = (left * np.linalg.norm(right, axis=1)[:, None, None]).reshape(-1, rows)
        weighted_right = right * np.linalg.norm(left, axis=(1, 2))[:, None]
        left_sum += weighted_left.T @ weighted_left
        right_sum += weighted_right.T @ weighted_right
    left_values, left_vectors = np.linalg.eigh(left_sum / (np.trace(left_sum) or 1.0))
    right_values, right_vectors = np.linalg.eigh(right_sum)
    values = np.outer(np.maximum(left_values, 0.0), np.maximum(right_values, 0.0))
    return left_vectors, values, right_vectors
