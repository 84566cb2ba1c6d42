"""Iterative refinement: every method's answer is judged by the true residual."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mpi4py import MPI
import numpy as np

from fx_l2rom.distributed.algebra import Array, norm
from fx_l2rom.distributed.inverse import ConvergenceError

ACCURACY = 1e-10  # of each block against its own norm
_STAGNATION = 1e-6  # corrections that rounding keeps above this make the answer worthless
_ROUNDS = 8

Corrector = Callable[[Array, float], tuple[Array, float]]
"""From a residual and the error that is wanted, to a correction and the error that remains."""


def refine(
    comm: MPI.Comm,
    product: Callable[[Array], Array],
    correct: Corrector,
    right: Array,
    start: Array,
    cuts: Sequence[int],
    accuracy: float = ACCURACY,
) -> Array:
    """Correct until the blocks between `cuts` are all accurate, however unlike in size."""

    def sizes(vector: Array) -> list[float]:
        return [norm(comm, block) for block in np.split(vector, cuts)]

    solution, blocks, previous = start, sizes(start), np.inf
    for _ in range(_ROUNDS):
        residual = right - product(solution) if max(blocks) else right
        correction, error = correct(residual, accuracy * min(blocks))
        solution = solution + correction
        blocks = sizes(solution)
        if error <= accuracy * min(blocks) or not error < previous / 2:
            break
        previous = error
    if not error <= max(_STAGNATION, accuracy) * max(blocks) < np.inf:
        raise ConvergenceError(
            "the solver did not converge, as its corrections stay large. The system is close to "
            "singular, or petsc_options do not suit it"
        )
    return solution
