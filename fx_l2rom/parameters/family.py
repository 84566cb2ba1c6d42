"""Many θ at once. Those of an interpolated coefficient differ only in their numbers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.functions import FUNCTIONS
from fx_l2rom.parameters.theta import JOINS, Theta

Array = NDArray[np.float64]
Shape = tuple[str, int, tuple[Any, ...]]
"""A θ without its numbers: an operation, a parameter's index, and the arguments' shapes."""


class Family:
    """Evaluates each shape once, with a column of numbers in place of each number."""

    def __init__(self, thetas: Sequence[Theta]) -> None:
        groups: dict[Shape, dict[int, list[float]]] = {}
        for q, theta in enumerate(thetas):
            shape, numbers = _split(theta)
            groups.setdefault(shape, {})[q] = numbers
        self._count = len(thetas)
        self._groups = [
            (shape, list(members), np.array(list(members.values())).T[..., None])
            for shape, members in groups.items()
        ]

    def __call__(self, points: Array) -> Array:
        """Return the θ at `points` (n, d), shape (Q, n)."""
        values = np.empty((self._count, len(points)))
        with np.errstate(all="ignore"):
            for shape, rows, numbers in self._groups:
                values[rows] = _evaluate(shape, iter(numbers), points)
        return values


def _split(theta: Theta) -> tuple[Shape, list[float]]:
    parts = [_split(argument) for argument in theta._arguments]
    if theta._operation in JOINS:
        parts.sort(key=lambda part: part[0])  # The canonical order depends on the numbers.
    numbers = [theta._value] if theta._is_constant else [x for _, own in parts for x in own]
    return (theta._operation, theta._index, tuple(shape for shape, _ in parts)), numbers


def _evaluate(shape: Shape, numbers: Any, points: Array) -> Any:
    operation, index, arguments = shape
    if not arguments:
        return next(numbers) if operation == "constant" else points[:, index]
    values = (_evaluate(argument, numbers, points) for argument in arguments)
    return (
        reduce(JOINS[operation], values)
        if operation in JOINS
        else FUNCTIONS[operation].on_arrays(*values)
    )
