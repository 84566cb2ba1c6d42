"""The ways to a model of one order from samples alone. Each can be repeated on any fold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from fx_l2rom.l2opt.barycentric import EXACT, Degrees
from fx_l2rom.l2opt.coordinates import relative
from fx_l2rom.l2opt.objective import Array, Terms
from fx_l2rom.l2opt.problem import FitProblem, Fold
from fx_l2rom.l2opt.ranges import Ranges, bordered_start, definite_start, turning_start
from fx_l2rom.l2opt.starts import Dictionary
from fx_l2rom.l2opt.steps import affordable_steps
from fx_l2rom.l2opt.training import TOLERANCE, Descent, Trainer
from fx_l2rom.l2opt.unknowns import definite_unknowns, select_unknowns

Effort = tuple[int, float]
"""Steps at most, and the share of the work that l2_optimize allows itself."""


@dataclass(frozen=True, eq=False)
class Recipe:
    """A `start` from a fold's samples. With a `cone`, A stays a sum of definite terms.

    Its last rows and columns, as many as `border`, are then left as they start.
    """

    kind: str
    start: Callable[[Fold], Terms]
    roams: bool = True
    cone: Array | None = None
    border: int = 0

    @property
    def is_final(self) -> bool:
        """With one parameter the start is optimised in a cheaper form, and takes no steps."""
        return self.kind == "rational"

    @property
    def slowness(self) -> int:
        """Factors converge more slowly, but do not overfit as soon."""
        return 1 if self.cone is None else 2


@dataclass(frozen=True, eq=False)
class Attempt:
    """What a recipe has given on a fold so far. `error` is the worse of training and held."""

    recipe: Recipe
    fold: Fold
    trainer: Trainer
    descent: Descent
    error: float

    @property
    def order(self) -> int:
        return self.descent.matrices.a.shape[1]

    def steps(self, effort: Effort) -> int:
        affordable = affordable_steps(self.fold.training, self.trainer.unknowns, effort[1])
        return 0 if self.recipe.is_final else self.recipe.slowness * min(effort[0], affordable)

    def finished(self, problem: FitProblem, effort: Effort) -> Descent:
        return problem.finish(self.trainer, self.descent, self.fold, self.steps(effort))

    def further(self, effort: Effort) -> Attempt:
        fold, last, steps = self.fold, self.descent, self.steps(effort)
        if last.invertibility and (not steps or last.errors[-1] <= EXACT / 100):
            return self
        new = self.trainer.descend(last.matrices, fold.training, steps, fold.watched)
        if steps and self.trainer.roams and len(new.errors) == 1 and not last.invertibility:
            # It never came back from among the poles.
            return replace(self, trainer=replace(self.trainer, roams=False)).further(effort)
        errors, held = last.errors[:-1] + new.errors, last.held_errors[:-1] + new.held_errors
        reason = "the error stopped falling" if self.recipe.is_final else new.reason
        missed = fold.held.at(new.matrices).error if fold.held else 0.0
        descent = replace(new, errors=errors, held_errors=held, reason=reason)
        return replace(self, descent=descent, error=max(errors[-1], missed))


class Recipes:
    """Knows which starts suit the θ of a problem. `degrees` is there if one θ alone varies."""

    def __init__(self, problem: FitProblem, progress: Callable[[], None] | None) -> None:
        self._problem, self._progress, box = problem, progress, problem.box
        corners = box[
            np.arange(len(box)), np.random.default_rng(0).integers(2, size=(256, len(box)))
        ]
        probes = np.vstack(
            [problem.model.system.a.coefficients(corners), problem.spread.a, problem.whole.thetas.a]
        )
        self._ranges = Ranges.of(probes)
        self._cone = self._ranges.cone(self._ranges.falling(problem.whole))
        self._dictionary = cache(lambda fold: Dictionary(fold.training, self._ranges))
        self.degrees: Callable[[Fold], Degrees] | None = None
        varies, others = np.ptp(probes, axis=0) > 0, problem.spread[1:]
        if sorted(varies) == [False, True] and all(
            each.shape[1] == 1 and not np.ptp(each) for each in others
        ):
            line, ends = (
                np.column_stack([self._ranges.base, varies]),
                np.sort(probes[:, varies], axis=None)[[0, -1]],
            )
            self.degrees = cache(lambda fold: Degrees(fold.training, line, ends))

    def of_order(self, order: int, seed: int = 0) -> list[Recipe]:
        """Return several, as the error has many local minima. Each `seed` gives others."""
        if (degrees := self.degrees) and not seed:
            return [Recipe("rational", lambda fold: degrees(fold).best(order))]
        ranges, cone = self._ranges, self._cone
        few, many = (
            partial(self._fractions, order, count)
            for count in (order + seed, 2 * order + 4 + 3 * seed)
        )
        rising = ranges.cone(1.0)
        bordered = Recipe(
            "bordered",
            lambda fold: bordered_start(fold.training, rising, order, seed),
            cone=rising,
            border=1,
        )
        return [
            Recipe(
                "definite", lambda fold: definite_start(fold.training, cone, order, seed), cone=cone
            ),
            Recipe("few fractions", few),
            Recipe("many fractions", many),
            Recipe("guarded", many, roams=False),
            Recipe("turning", lambda fold: turning_start(fold.training, ranges, order, seed)),
            *([bordered] if order > 1 else []),
        ]

    def begin(self, recipe: Recipe, fold: Fold) -> Attempt:
        """Make the start; raise `SingularStart` if a θ leaves the range that the probes saw."""
        problem, start, spread = self._problem, recipe.start(fold), self._problem.spread
        inner = start.a.shape[1] - recipe.border
        if recipe.is_final:
            guard = problem.guard(start)
        else:
            spread = relative(spread, start)
            parts = [slice(inner), slice(inner, None)] if recipe.border else [slice(None)]
            start, guard = problem.prepared(start, spread, None if recipe.cone is None else parts)
        if recipe.cone is None:
            unknowns = select_unknowns(start, spread, None)
        else:
            unknowns, guard = (
                definite_unknowns(start, spread, recipe.cone, inner),
                replace(guard, floor=0.0),
            )
        lenience = (1 + recipe.roams) * recipe.slowness
        trainer = Trainer(
            "gauss-newton", unknowns, guard, TOLERANCE, self._progress, recipe.roams, lenience
        )
        return Attempt(recipe, fold, trainer, Descent(start, (np.nan,), (np.nan,)), np.inf)

    def _fractions(self, order: int, count: int, fold: Fold) -> Terms:
        return self._dictionary(fold).start(order, count)
