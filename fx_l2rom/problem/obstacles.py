"""What stands in the way of a split: a factor that does not separate, or a doubt about one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fx_l2rom.distributed.algebra import Array


class InseparableError(ValueError):
    """A factor mixes the parameters with x."""

    def __init__(self, factor: Any) -> None:
        super().__init__()
        self.factor = factor

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self.factor),)

    def __str__(self) -> str:
        return (
            f"the factor {self.factor} mixes parameters with position and does not separate. "
            "Only a full model takes that; to be reduced, it must be a scalar function of sums of "
            "products."
        )


@dataclass(frozen=True, eq=False)
class Doubt:
    """A factor whose split needs a numerical check, above all at `points`, and its remedy."""

    factor: Any
    points: Array
    remedy: str
