"""BFGS with strong Wolfe steps, the optimiser of Ma, Zhang and Li."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import BFGS, LbfgsInvHessProduct, line_search

from fx_l2rom.l2opt.objective import Array, Iterate, Jacobian, Terms
from fx_l2rom.l2opt.unknowns import Unknowns

_DENSE_UNKNOWNS = 2000
_REMEMBERED_STEPS = 20


def bfgs(
    start: Iterate, unknowns: Unknowns, admissible: Callable[[Terms], bool]
) -> Iterator[Iterate]:
    """Yield admissible models of ever smaller error, until the line search finds none."""
    latest = {np.zeros(unknowns.size).tobytes(): start}

    def iterate_at(vector: Array) -> Iterate:
        key = vector.tobytes()
        if key not in latest:
            latest.clear()
            latest[key] = start.objective.at(start.matrices.plus(unknowns.expand(vector)))
        return latest[key]

    def value(vector: Array) -> float:
        """Return ‖r‖²; an inadmissible model counts as worse than the start."""
        iterate = iterate_at(vector)
        if iterate.error < start.error and not admissible(iterate.matrices):
            return 2 * start.error**2
        return min(iterate.error, 1e6 * start.error) ** 2

    def gradient(vector: Array) -> Array:
        iterate = iterate_at(vector)
        return 2 * unknowns.restrict(Jacobian(iterate).transposed(iterate.residual))

    def steepest(vector: Array, slope: Array) -> Array:
        """Return the step against the gradient that is best for the linearised residual."""
        image = Jacobian(iterate_at(vector)).apply(unknowns.expand(slope))
        return -(slope @ slope) / (2 * np.vdot(image, image)) * slope

    position, level = np.zeros(unknowns.size), start.error**2
    slope, inverse = gradient(position), _InverseHessian(unknowns.size)
    while slope.any():
        direction = steepest(position, slope) if inverse.empty else -inverse.times(slope)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a failed search is handled below
            length, _, _, new_level, _, new_slope = line_search(
                value, gradient, position, direction, slope, level, maxiter=30
            )
        if length is None or new_slope is None or not new_level < level:
            if inverse.empty:
                return
            inverse = _InverseHessian(unknowns.size)
            continue
        inverse.update(length * direction, new_slope - slope)
        position, level, slope = position + length * direction, new_level, new_slope
        yield iterate_at(position)


class _InverseHessian:
    """The BFGS matrix, or its limited-memory form where that would be too large."""

    def __init__(self, size: int) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED_STEPS)
        self._dense = BFGS(min_curvature=0.0) if size <= _DENSE_UNKNOWNS else None
        if self._dense is not None:
            self._dense.initialize(size, "inv_hess")

    @property
    def empty(self) -> bool:
        return not self._pairs

    def update(self, step: Array, change: Array) -> None:
        self._pairs.append((step, change))
        if self._dense is not None:
            self._dense.update(step, change)

    def times(self, vector: Array) -> Array:
        if self._dense is not None:
            return self._dense.dot(vector)
        steps, changes = (np.array(each) for each in zip(*self._pairs, strict=True))
        # SciPy's product starts from the identity; scaling the changes makes that scale × I.
        scale = (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
        return scale * LbfgsInvHessProduct(steps, scale * changes).matvec(vector)
