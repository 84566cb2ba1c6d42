"""When to stop: the loop around an optimiser, and the samples that it holds back.

A fit first trains on most of the samples and watches its error on the rest. It then goes on from
the last model that did not overfit, now with all samples, and no further than the training error
at which overfitting began. So no sample is wasted, which matters when there are a dozen.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fx_l2rom.l2opt.bfgs import bfgs
from fx_l2rom.l2opt.gauss_newton import gauss_newton
from fx_l2rom.l2opt.invertibility import Guard, SingularStart
from fx_l2rom.l2opt.objective import Iterate, Objective, Terms
from fx_l2rom.l2opt.unknowns import Unknowns

Optimiser = Callable[[Iterate, Unknowns, Callable[[Terms], bool]], Iterator[Iterate]]

# Each optimiser with its patience: how many of its steps may pass without gain.
OPTIMISERS: dict[str, tuple[Optimiser, int]] = {
    "gauss-newton": (gauss_newton, 12),
    "bfgs": (bfgs, 100),
}

TOLERANCE = 1e-14
_STALL = 1e-3
# A model does not overfit if its error on unseen samples is within this factor of the best such
# error so far, or below its own training error.
_NEAR_BEST = 1.05
_NEAR_A_POLE = "further steps brought A(μ) too near to singular between the samples"


@dataclass(frozen=True)
class Descent:
    """A model, with the errors of the steps that led to it."""

    matrices: Terms
    errors: tuple[float, ...]
    held_errors: tuple[float, ...]  # NaN without validation
    reason: str = ""
    invertibility: str = ""
    overfitted: bool = False  # whether the steps after this model did
    steps_tried: int = 0


@dataclass(frozen=True)
class Trainer:
    """An optimiser with what it may change, and its rules for stopping.

    One that `roams` may pass through models with poles, though it never returns one. From a poor
    start the way to a good model often leads there, and a guard on every step would block it.
    """

    method: str
    unknowns: Unknowns
    guard: Guard
    tolerance: float
    progress: Callable[[], None] | None = None
    roams: bool = False
    lenience: int = 1  # times the patience: steps for which the error on unseen samples may be up

    def descend(
        self,
        matrices: Terms,
        objective: Objective,
        limit: int,
        held: Objective | None = None,
        target: float = 0.0,
    ) -> Descent:
        """Take at most `limit` steps, and return the last model that can be trusted."""
        optimiser, patience = OPTIMISERS[self.method]
        iterate = objective.at(matrices)
        errors, held_errors = [iterate.error], [held.at(matrices).error if held else np.nan]
        trusted, least = {0: matrices}, held_errors[0]
        steps = optimiser(iterate, self.unknowns, lambda m: self.roams or self.guard.admits(m))
        reason = "reached the limit of iterations"
        for step in range(1, limit + 1):
            previous, following = iterate, next(steps, None)
            if following is None:
                reason = "no step lowers the error and keeps A(μ) safely invertible"
                break
            iterate = following
            errors.append(iterate.error)
            held_errors.append(held.at(iterate.matrices).error if held else np.nan)
            if self.progress is not None:
                self.progress()
            near = max(_NEAR_BEST * least, iterate.error)
            is_good = held is None or held_errors[-1] <= min(near, held_errors[0])
            if is_good and (not self.roams or self.guard.admits(iterate.matrices)):
                # Earlier models are kept at doubling intervals, in case the dense check fails.
                trusted = {k: kept for k, kept in trusted.items() if k.bit_count() <= 1}
                trusted[step], least = iterate.matrices, min(least, held_errors[-1])
            if stop := self._reason_to_stop(iterate, previous, errors, patience, target):
                reason = stop
                break
            if step - max(trusted) >= patience * self.lenience:
                break

        tried = len(errors) - 1
        if max(trusted) < tried:
            reason = (
                "further steps raised the error on the validation samples" if held else _NEAR_A_POLE
            )
        for step in sorted(trusted, reverse=True):
            # The start sets the margin, so it need not keep it.
            guard = self.guard if step else replace(self.guard, floor=0.0)
            if invertibility := guard.verdict(trusted[step]):
                path = tuple(errors[: step + 1]), tuple(held_errors[: step + 1])
                return Descent(trusted[step], *path, reason, invertibility, step < tried, tried)
            reason = _NEAR_A_POLE
        raise SingularStart("between the samples")

    def finish(self, first: Descent, objective: Objective, share: float, limit: int) -> Descent:
        """Go on with all samples, after `first` held back this `share` of their weight."""
        trained, held = np.array(first.errors), np.array(first.held_errors)
        errors = np.sqrt((1 - share) * trained**2 + share * held**2).tolist()
        if first.overfitted and len(errors) == 1:
            limit = 0
        target = first.errors[-1] if first.overfitted else 0.0
        last = self.descend(first.matrices, objective, limit, target=target)
        return replace(
            last,
            errors=(*errors[:-1], *last.errors),
            held_errors=first.held_errors,
            reason=first.reason if first.overfitted or limit == 0 else last.reason,
        )

    def _reason_to_stop(
        self, iterate: Iterate, previous: Iterate, errors: list[float], patience: int, target: float
    ) -> str | None:
        if iterate.change_from(previous) <= self.tolerance:
            return "the output changed by less than the tolerance"
        if iterate.error == 0:
            return "the samples are matched exactly"
        if iterate.error <= target:
            return "reached the error at which overfitting began"
        if len(errors) > patience and errors[-1] > (1 - _STALL) * errors[-1 - patience]:
            return "the error stopped falling"
        return None
