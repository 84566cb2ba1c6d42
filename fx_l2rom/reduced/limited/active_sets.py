"""A semismooth Newton method for bounds and sparsity, with a line search on the dual problem.

Split the reduced Hessian as H = Y + Q, with Y diagonal and Q semidefinite. For any control z put

    P(z) = argmin ½‖F − (z − Y⁻¹ (H z − g))‖²_Y + Σ w |F|,   low ≤ F ≤ high,

which is a soft threshold and a clip. The optimum is the fixed point z = P(z). Newton's step for
it holds the entries that P holds, and solves for the rest: the primal–dual active set step.
Taken in full, such steps can cycle. But Q (z − P(z)) is the gradient of a convex function, the dual
cost, and the step descends on it. So each is cut to where that function is least, and no set can
come back.

Arrays have a row for each of several problems. A full model has one, with its entries spread over
the ranks, and a reduced model one for each point of a query.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Array
from fx_l2rom.reduced.limited.box import Box, Face, Pattern

MOST_STEPS = 500  # ten times what β = 1e-8 takes
_SETTLED = 1e-10  # of the control: a step that is only the solver's error
_SUFFICIENT = 1e-2  # of the decrease that the first slope promises, as in Armijo's rule
_ROUNDING = 1e-8  # of dᵀY d: a curvature of Q that is no more negative than this counts as zero

Rows = NDArray[np.intp]
Marks = NDArray[np.bool_]
Total = Callable[[Array], Array]
"""Sums an array over the ranks that share the entries."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """Controls z with H z − g, and with their states and adjoints. All are affine in z."""

    control: Array
    gradient: Array
    response: Array

    def __getitem__(self, rows: Rows | Marks) -> Iterate:
        return Iterate(*(part[rows] for part in self.parts))

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.control, self.gradient, self.response


FaceSolver = Callable[[Rows, Face, Array, Marks], Iterate]
"""From some problems, their faces, starts and whether a rough answer will do, to the optima."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """The controls meet their bounds exactly. The `unsettled` problems ran out of steps."""

    control: Array
    response: Array
    pattern: Pattern
    steps: int
    unsettled: Rows


def metric_of(sums: Array, diagonal: Array, otherwise: Array | float) -> Array:
    """Return a first Y from the penalty's row sums.

    These leave out the derivatives of an H¹ penalty, which no diagonal stays below.
    """
    return np.where(sums > _ROUNDING * diagonal, sums, otherwise)


def minimise(
    box: Box,
    metric: Array,
    first: tuple[Pattern, Array],
    solve: FaceSolver,
    total: Total = np.asarray,
    *,
    saves_by_roughness: bool = False,
) -> Minimum:
    """Start from the `first` patterns and controls, with `metric` as Y or above it."""
    pattern, metric, rows = first[0].copy(), np.array(metric), np.arange(len(metric))
    is_rough = np.full(len(rows), saves_by_roughness)
    best, steps = solve(rows, box.face(pattern), first[1], is_rough), 1
    last, is_exact = pattern.copy(), ~is_rough
    while len(rows) and steps < MOST_STEPS:
        own, here, scale = box[rows], best[rows], metric[rows]
        pattern[rows] = own.pattern(own.nearest(here.control - here.gradient / scale, scale))
        is_same = total((pattern[rows] != last[rows]).sum(axis=1, dtype=float)) == 0
        is_open = ~(is_same & is_exact[rows])
        if not len(rows := rows[is_open]):
            break
        own, here, roughly = own[is_open], here[is_open], is_rough[rows] & ~is_same[is_open]
        there, steps = solve(rows, own.face(pattern[rows]), here.control, roughly), steps + 1
        step = there.control - here.control
        moved, size = total(np.array([np.vecdot(x, x) for x in (step, there.control)]))
        # The entries that still change sides are then on the border, to rounding.
        is_settled = ~roughly & (moved <= _SETTLED**2 * size)
        metric[rows] = _below_hessian(metric[rows], here, there, total)
        length = np.where(is_settled, 1.0, _step_length(own, metric[rows], here, there, total))
        # Only an exact step is sure to descend, so a rough one that must be cut is taken again.
        is_taken = (length == 1) | ~roughly
        is_rough[rows[~is_taken]] = False
        taken, share = rows[is_taken], length[is_taken, None]
        for part, old, new in zip(best.parts, here.parts, there.parts, strict=True):
            part[taken] = (1 - share) * old[is_taken] + share * new[is_taken]
        last[taken], is_exact[taken] = pattern[taken], ((length == 1) & ~roughly)[is_taken]
        rows = rows[~is_settled]
    face = box.face(pattern)
    control = np.where(face.is_free, np.clip(best.control, box.low, box.high), face.held)
    return Minimum(control, best.response, pattern, steps, rows)


def _below_hessian(metric: Array, here: Iterate, there: Iterate, total: Total) -> Array:
    """Lower Y if the step shows that Q is not semidefinite. As H is definite, that has an end."""
    step = there.control - here.control
    images = there.gradient - here.gradient, metric * step
    whole, own = total(np.array([np.vecdot(step, image) for image in images]))
    is_above = (whole > 0) & (whole < (1 - _ROUNDING) * own)
    return metric * np.divide(whole, 2 * own, out=np.ones(len(own)), where=is_above)[:, None]


def _step_length(box: Box, metric: Array, here: Iterate, there: Iterate, total: Total) -> Array:
    """Return 1 where the whole step lowers the dual cost enough, and else where that is least."""
    step = there.control - here.control
    pushed = there.gradient - here.gradient - metric * step  # Q d
    wanted, drift = here.control - here.gradient / metric, pushed / metric

    def slope(length: Array, rows: Rows) -> Array:
        t = length[:, None]
        nearest = box[rows].nearest(wanted[rows] - t * drift[rows], metric[rows])
        return total(np.vecdot(pushed[rows], here.control[rows] + t * step[rows] - nearest))

    lengths, rows = np.ones(len(step)), np.arange(len(step))
    # The slope rises, so these values bound the change of the cost from above.
    first, middle, last = (slope(share * lengths, rows) for share in (0.0, 0.5, 1.0))
    rows = rows[(first < 0) & (last > 0) & ((middle + last) / 2 > _SUFFICIENT * first)]
    if len(rows):
        # A fifth of a second, which most runs need not pay
        from scipy.optimize.elementwise import find_root

        ends, close = (0 * lengths[rows], lengths[rows]), {"xatol": 1e-14, "xrtol": 1e-3}
        lengths[rows] = find_root(slope, ends, args=(rows,), tolerances=close).x
    return lengths
