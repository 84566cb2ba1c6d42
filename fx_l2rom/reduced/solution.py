"""The optimum at one value of the parameters."""

from dataclasses import dataclass
from typing import Generic, TypeVar

FieldType = TypeVar("FieldType")


@dataclass(frozen=True, eq=False)
class Solution(Generic[FieldType]):
    """The optimal state, control, adjoint and cost.

    The fields are DOLFINx Functions, or arrays if the model was loaded from a file. Under bounds or
    sparsity, `active` is a field like the control: −1 where that is at its lower bound, else 1
    where it is at its upper one, and 0 elsewhere.
    """

    state: FieldType
    control: FieldType
    adjoint: FieldType
    cost: float
    active: FieldType | None = None
