"""The last steps of a fit whose samples leave much open: toward the median of the good fits.

Fits that match the samples alike still differ between them, each in its own way. Their median there
has about half the error of any one, and serves as further samples. Most of a fit's distance from it
lies in a few small corners, so each round draws those samples where the distance has been large.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fx_l2rom.l2opt.objective import Array, Objective, Terms
from fx_l2rom.l2opt.problem import FitProblem
from fx_l2rom.l2opt.recipes import Attempt, Effort
from fx_l2rom.l2opt.training import Descent

_FEWEST, _MOST = 4, 12  # fits; a median of fewer is no safer than the best
_POOL, _DRAWN = 2**14, 500  # values of the median, and points that a round trains on
_ROUNDS = 4  # which share the steps; later ones gain little
_EVEN = 0.5  # of a round's distances: the chance that is spread over all points


def toward_consensus(
    problem: FitProblem, chosen: Attempt, descent: Descent, peers: list[Attempt], effort: Effort
) -> Descent:
    """Return the fit nearest to the median of the `peers`, moved on toward it.

    They come the best first. The `descent` of the `chosen` one stands if the samples prefer it.
    """
    if len(peers) < _FEWEST:
        return descent
    whole = problem.whole
    fits = [descent if e is chosen else e.finished(problem, effort) for e in peers[:_MOST]]
    pool = _median(problem, fits)
    nearest = int(np.argmin([pool.at(each.matrices).error for each in fits]))
    learner, path = peers[nearest], [fits[nearest]]
    random, chances = np.random.default_rng(0), np.full(len(pool.values), _EVEN / len(pool.values))
    for _ in range(_ROUNDS):
        here = pool.at(path[-1].matrices)
        if not 0 < here.error < np.inf:
            break
        chances += (here.residual**2).sum(axis=1) / here.error**2
        both = _joined(whole, _drawn(pool, chances, random))
        steps = replace(learner, fold=replace(learner.fold, training=both)).steps(effort)
        path.append(learner.trainer.descend(path[-1].matrices, both, -(-steps // _ROUNDS)))
    moved = min(path, key=lambda each: pool.at(each.matrices).error)
    error = whole.at(moved.matrices).error
    if error > chosen.error:
        return descent
    return replace(
        path[0],
        matrices=moved.matrices,
        errors=(*path[0].errors, error),
        invertibility=moved.invertibility,
    )


def _median(problem: FitProblem, fits: list[Descent]) -> Objective:
    """Return the fits' median as samples, at many points between the given ones."""
    outputs = problem.whole.values.shape[1]
    count = max(_POOL // outputs, 2 * _DRAWN)
    thetas, roots = problem.thetas(problem.samples.between(count)), np.full((count, 1), count**-0.5)
    blank = Objective(thetas, np.zeros((count, outputs)), roots)
    values = [blank.at(each.matrices).residual / roots for each in fits]
    return replace(blank, values=np.nanmedian(values, axis=0))


def _drawn(pool: Objective, chances: Array, random: np.random.Generator) -> Objective:
    """Take some points by their `chances`, with weights that make up for the rest."""
    shares = chances
    for _ in range(8):  # What a sure point has over 1 goes to the others.
        shares = np.minimum(shares * _DRAWN / shares.sum(), 1.0)
    taken = np.flatnonzero(random.random(len(shares)) < shares)
    return replace(pool, roots=pool.roots / np.sqrt(shares)[:, None]).subset(taken)


def _joined(first: Objective, second: Objective) -> Objective:
    return Objective(
        Terms(*map(np.vstack, zip(first.thetas, second.thetas, strict=True))),
        np.vstack([first.values, second.values]),
        np.vstack([first.roots, second.roots]) / np.sqrt(2),
    )
