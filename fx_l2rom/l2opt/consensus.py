"""The last steps of a fit whose samples leave much open: toward the median of the good fits.

Fits that match the samples alike still differ between them, each in its own way. Their median there
has about half the error of any one, and serves as further samples.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fx_l2rom.l2opt.objective import Array, Objective, Terms
from fx_l2rom.l2opt.problem import FitProblem
from fx_l2rom.l2opt.recipes import Attempt, Effort
from fx_l2rom.l2opt.training import Descent

_FEWEST, _MOST = 4, 12  # fits; a median of fewer is no safer than the best
_POINTS = 700


def toward_consensus(
    problem: FitProblem, chosen: Attempt, descent: Descent, peers: list[Attempt], effort: Effort
) -> Descent:
    """Return the `descent` of the `chosen` fit, moved toward its `peers`, the best first."""
    if len(peers) < _FEWEST:
        return descent
    whole, thetas = problem.whole, problem.thetas(_between(problem))
    roots = np.full((_POINTS, 1), _POINTS**-0.5)
    blank = Objective(thetas, np.zeros((_POINTS, whole.values.shape[1])), roots)
    finished = (
        descent if each is chosen else each.finished(problem, effort) for each in peers[:_MOST]
    )
    median = np.nanmedian([blank.at(each.matrices).residual / roots for each in finished], axis=0)
    both = Objective(
        Terms(*map(np.vstack, zip(whole.thetas, thetas, strict=True))),
        np.vstack([whole.values, median]),
        np.vstack([whole.roots, roots]) / np.sqrt(2),
    )
    steps = replace(chosen, fold=replace(chosen.fold, training=both)).steps(effort)
    moved = chosen.trainer.descend(descent.matrices, both, steps)
    error = whole.at(moved.matrices).error
    if error > chosen.error:
        return descent
    return replace(
        descent,
        matrices=moved.matrices,
        errors=(*descent.errors, error),
        invertibility=moved.invertibility,
    )


def _between(problem: FitProblem) -> Array:
    """Return points whose entries are those of various samples, or lie between two of them."""
    random, points = np.random.default_rng(0), problem.samples.points
    first, second = (
        np.take_along_axis(points, random.integers(len(points), size=(_POINTS, points.shape[1])), 0)
        for _ in range(2)
    )
    return first + random.uniform(-1, 1, first.shape).clip(0) * (second - first)
