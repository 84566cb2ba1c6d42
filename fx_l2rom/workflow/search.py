"""The search for a projected model that is within a tolerance of fine FEM, round by round."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.workflow.tolerance import GOAL, QUANTITIES

_PATIENCE = 6  # rounds in which the errors must fall by a tenth
_FULL = "the model has reached its largest size", "raise the tolerance, or narrow the ranges of μ"


class Rounds(Protocol):
    """A way to grow a model and to judge it. Every method is collective."""

    def enrich(self) -> bool:
        """Take snapshots, add what is new in them, and tell whether anything was."""

    def assess(self, seed: int) -> tuple[ReducedModel, Array]:
        """Return the present model, and the relative errors (3,) that the tolerance is for."""

    @property
    def is_full(self) -> bool:
        """Whether the model may grow no further."""

    @property
    def is_sampled(self) -> bool:
        """Whether the errors are those at a few points, so that earlier models had them too."""

    @property
    def measure(self) -> str:
        """What those errors are called."""

    @property
    def stall(self) -> tuple[str, str]:
        """Why they may stop falling, and what to change then."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best model that was found, and what to say of it if the tolerance was not met."""

    model: ReducedModel
    complaint: str | None


def search(rounds: Rounds, tolerance: float, tick: Callable[[], None]) -> Outcome:
    """Return the first model that meets the tolerance, or else the best."""
    history: list[float] = []
    for seed in itertools.count(1):
        is_new = rounds.enrich()
        tick()
        model, errors = rounds.assess(seed)
        if rounds.is_sampled:
            history = np.maximum(history, errors.max()).tolist()
        if errors.max() <= min(history, default=np.inf):
            best, least = model, errors
        history.append(float(errors.max()))
        if errors.max() <= GOAL * tolerance:
            return Outcome(_labelled(model, history, "the tolerance was met"), None)
        earlier = min(history[:-_PATIENCE], default=np.inf)
        if rounds.is_full or not is_new or not min(history) <= 0.9 * earlier:
            break
    reason, advice = _FULL if rounds.is_full else rounds.stall
    reached = ", ".join(f"{e:.2g} in the {n}" for n, e in zip(QUANTITIES, least, strict=True))
    complaint = (
        f"the tolerance {tolerance:g} was not met: the best model's relative {rounds.measure} are "
        f"{reached}, and {reason}; {advice}"
    )
    return Outcome(_labelled(best, history, f"the tolerance was not met, as {reason}"), complaint)


def _labelled(model: ReducedModel, history: list[float], reason: str) -> ReducedModel:
    assert model.projection is not None
    projection = replace(model.projection, history=np.array(history), reason=reason)
    return replace(model, projection=projection)
