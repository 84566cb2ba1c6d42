"""The search among orders and starts, for a fit from samples alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fx_l2rom.l2opt.barycentric import EXACT, Degrees
from fx_l2rom.l2opt.consensus import toward_consensus
from fx_l2rom.l2opt.invertibility import SingularStart
from fx_l2rom.l2opt.judgement import Witness, probes, with_wildness
from fx_l2rom.l2opt.problem import FitProblem, Fold, folds_of
from fx_l2rom.l2opt.recipes import Attempt, Effort, Recipe, Recipes
from fx_l2rom.l2opt.training import Descent

_ORDERS = (1, 2, 3, 4, 6, 8, 11, 15, 20)
_RATIONAL_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 27, 33, 40, 50)
# A higher order must lower the error by this factor, and the search ends after so many fail to.
_GAIN, _FAILURES = 0.8, 3
_TRIAL, _RUN, _FINAL = (20, 0.1), (60, 0.25), (150, 0.5)
_SEEDS, _KINDS = 2, 2  # further starts at the final order, of so many of the best kinds
_BEHIND = 30.0  # a definite model whose error is so many times the best may still overtake it
_FEW, _MANY = 40, 200  # samples: all folds choose the order; two folds judge the model
_ASTRAY = 10.0  # times the best error: a training error that shows another minimum
_PATTERN, _ROUGH = 0.3, 1e-3  # a correlation of neighbours' errors, and an error, that matter
_OPEN = 0.7  # of the error: a training error that shows how much the samples leave open
_PEER = 4.0  # times the error: another fit that is worth heeding
_LOW = 8  # an order up to which AAA's start often has another minimum than the best
_CLEAN = 1e3  # by which a fit must beat the interpolant of samples that look clean


@dataclass(frozen=True, eq=False)
class Found:
    """The descent that gave the model, the fits that judge it, and their typical error."""

    descent: Descent
    witnesses: list[Witness]
    error: float


class Search:
    """Calling it gives the best model of an order, or of the lowest that no higher one beats."""

    def __init__(self, problem: FitProblem, recipes: Recipes) -> None:
        self._problem, self._recipes, self._count = problem, recipes, len(problem.samples.points)
        self._folds = problem.folds[: None if self._count <= _MANY else 2]
        self._seen: list[Attempt] = []

    def __call__(self, order: int | None) -> Found:
        degrees = self._recipes.degrees
        interpolated = self._interpolated(degrees, order) if degrees else None
        if interpolated and interpolated.error == 0:
            return interpolated
        best = self._raced(self._recipes.of_order(order)) if order else self._of_any_order()
        found = self._first_completed(best if degrees else self._looked_at_again(best))
        if order and degrees and (order <= _LOW or found is None):
            other = self._first_completed(self._raced(self._recipes.of_order(order, seed=1)))
            found = min(filter(None, (found, other)), key=lambda each: each.error, default=None)
        found = found or interpolated
        if found is None:
            raise RuntimeError("found no start whose A(μ) is invertible; try smoother a_thetas")
        if not interpolated:
            return found
        # Noise would stop the search at a far lower order, or leave poles that count.
        is_high = 2 * found.descent.matrices.a.shape[1] > interpolated.descent.matrices.a.shape[1]
        is_clean = is_high and interpolated.descent.errors[-1] < found.descent.errors[-1] / 100
        lead = _CLEAN if is_clean else _GAIN / 2
        return interpolated if interpolated.error < lead * found.error else found

    def _interpolated(self, degrees: Callable[[Fold], Degrees], order: int | None) -> Found | None:
        """Return AAA's model if it matches the samples. Its error is 0 if they prove it right."""
        everything = self._problem.everything
        own = degrees(everything)
        size = len(own.interpolant.nodes)
        if own.interpolant.error > EXACT or size > (order or size):
            return None
        whole = self._repeated(
            Recipe("rational", lambda _: own.interpolating(order)), [everything], _RUN
        )
        if not self._usable(whole):
            return None
        recipe = Recipe("rational", lambda fold: degrees(fold).interpolating())
        attempts = self._usable(self._repeated(recipe, self._folds, _RUN))
        error = self._with_wildness(
            whole[0].descent, max(_typical(attempts or whole), whole[0].error)
        )
        if attempts and attempts[0].fold.share and self._count < 4 * size:
            # It needs nearly every sample, so fits without a fifth of them overstate its error.
            singles = folds_of(self._problem.samples, self._problem.whole, 1 / self._count)
            attempts += self._usable(self._repeated(recipe, singles, _RUN))
        if whole[0].error <= 100 * EXACT and 2 * size + 2 <= self._count:
            error = 0.0
        return Found(whole[0].descent, [self._witness(each) for each in attempts], error)

    def _of_any_order(self) -> list[Attempt]:
        """Return the attempts at the chosen order, the best first."""
        best: list[Attempt] = []
        least, failures, problem = np.inf, 0, self._problem
        for order in _RATIONAL_ORDERS if self._recipes.degrees else _ORDERS:
            if order > max(1, self._count // 2) or failures == _FAILURES or least <= EXACT / 10:
                break
            found, error = self._raced(self._recipes.of_order(order)), np.inf
            if found:
                folds = (f for f in problem.folds if f is not found[0].fold and self._count < _FEW)
                error = _typical([found[0], *self._repeated(found[0].recipe, folds, _RUN)])
                error = self._with_wildness(found[0].descent, error)
            if error < _GAIN * least:
                best, least, failures = found, error, 0
            elif not (best and self._leaves_a_pattern(best[0])):
                failures += 1
        return best

    def _looked_at_again(self, attempts: list[Attempt]) -> list[Attempt]:
        """Try the best kinds of start with other seeds, where the samples can tell them apart."""
        if not attempts or attempts[0].error <= EXACT or self._count < _FEW:
            return attempts
        kinds = [each.recipe.kind for each in attempts[:_KINDS]]
        recipes = (self._recipes.of_order(attempts[0].order, seed + 1) for seed in range(_SEEDS))
        others = self._raced(recipe for each in recipes for recipe in each if recipe.kind in kinds)
        return self._ranked(attempts + others)

    def _raced(self, recipes: Iterable[Recipe]) -> list[Attempt]:
        """Try each start briefly, go on with the best free and definite one, and rank them all."""
        main = [self._problem.main]
        tried = self._ranked(
            each for recipe in recipes for each in self._repeated(recipe, main, _TRIAL)
        )
        leaders = {each.recipe.cone is None: each for each in reversed(tried)}.values()
        runs = self._ranked(
            each.further(_RUN)
            if each in leaders and each.error <= _BEHIND * tried[0].error
            else each
            for each in tried
        )
        self._seen += runs
        return runs

    @staticmethod
    def _ranked(attempts: Iterable[Attempt]) -> list[Attempt]:
        return sorted(attempts, key=lambda attempt: attempt.error)

    def _repeated(self, recipe: Recipe, folds: Iterable[Fold], effort: Effort) -> list[Attempt]:
        attempts = []
        for fold in folds:
            with suppress(SingularStart, np.linalg.LinAlgError):
                attempts.append(self._recipes.begin(recipe, fold).further(effort))
        return attempts

    def _leaves_a_pattern(self, attempt: Attempt) -> bool:
        """Tell whether neighbours have like errors, which noise would not give them."""
        from scipy.spatial import KDTree

        problem, points = self._problem, self._problem.samples.points
        misses = problem.whole.at(attempt.descent.matrices).residual
        # By their ranks, so that samples over several decades have neighbours in each.
        scaled = np.transpose([np.searchsorted(np.sort(column), column) for column in points.T])
        nearest = KDTree(scaled).query(scaled, 2)[1][:, 1] % len(points)
        size, spread = map(np.linalg.norm, (misses, problem.spread_of_values / problem.scales))
        return bool(
            size > _ROUGH * spread and np.vdot(misses, misses[nearest]) > _PATTERN * size**2
        )

    def _first_completed(self, attempts: list[Attempt]) -> Found | None:
        for attempt in attempts:
            with suppress(SingularStart, np.linalg.LinAlgError):
                if found := self._completed(attempt):
                    return found
        return None

    def _completed(self, best: Attempt) -> Found | None:
        """Repeat the fit on the other folds, train on all samples, and heed the other good fits."""
        problem, folds = self._problem, (fold for fold in self._folds if fold is not best.fold)
        attempts = self._usable([best.further(_FINAL), *self._repeated(best.recipe, folds, _FINAL)])
        least = min((each.error for each in attempts if each.fold.watched), default=np.inf)
        attempts = [each for each in attempts if each.descent.errors[-1] <= _ASTRAY * least + EXACT]
        rivals = self._ranked(each for each in attempts if each.fold.watched or not each.fold.held)
        if not rivals:
            return None
        chosen, descent = rivals[0], rivals[0].finished(problem, _RUN)
        if best.recipe.is_final:
            # It takes no steps, so it starts again from all samples.
            for whole in self._usable(self._repeated(best.recipe, [problem.everything], _RUN)):
                if whole.error <= descent.errors[-1]:
                    chosen, descent = whole, whole.descent
        elif descent.errors[-1] < _OPEN * chosen.error:
            others = (each for each in self._seen if each.recipe is not best.recipe)
            peers = [
                each
                for each in self._ranked([*rivals, *others])
                if each.error <= _PEER * _typical(attempts)
            ]
            descent = toward_consensus(problem, chosen, descent, peers, _RUN)
        if not self._is_usable(descent):
            return None
        witnesses = [self._witness(each, each is chosen) for each in attempts if each.fold.held]
        return Found(descent, witnesses, self._with_wildness(descent, _typical(attempts)))

    def _with_wildness(self, descent: Descent, error: float) -> float:
        return with_wildness(self._problem, self._problem.system(descent.matrices), error)

    def _usable(self, attempts: list[Attempt]) -> list[Attempt]:
        return [each for each in attempts if self._is_usable(each.descent)]

    def _is_usable(self, descent: Descent) -> bool:
        """Tell whether queries find A(μ) invertible, which asks more than having no pole."""
        with suppress(RuntimeError):
            self._problem.system(descent.matrices).outputs(probes(self._problem))
            return True
        return False

    def _witness(self, attempt: Attempt, is_own: bool = False) -> Witness:
        return Witness(self._problem.system(attempt.descent.matrices), attempt.fold, is_own)


def _typical(attempts: list[Attempt]) -> float:
    """Return the median of the errors, in which neither luck nor one failure decides."""
    errors = [each.error for each in attempts if each.fold.held] or [attempts[0].error]
    return max(float(np.median(errors)), 1e-16)
