"""Many θ at once. Those of an interpolated coefficient differ only in their numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.functions import FUNCTIONS
from fx_l2rom.parameters.theta import JOINS, Theta

Array = NDArray[np.float64]
Shape = tuple[str, int, tuple[Any, ...]]
"""A θ without its numbers: an operation, a parameter's index, and the arguments' shapes."""
Node = tuple[str, Any, tuple[Any, ...]]
"""A shape with its columns of numbers."""


class Family:
    """Evaluates each shape once, with a column of numbers in place of each number."""

    def __init__(self, thetas: Sequence[Theta]) -> None:
        groups: dict[Shape, dict[int, list[float]]] = {}
        for q, theta in enumerate(thetas):
            shape, numbers = _split(theta)
            groups.setdefault(shape, {})[q] = numbers
        self._count = len(thetas)
        self._groups = [
            (list(members), _compiled(shape, iter(np.array(list(members.values())).T[..., None])))
            for shape, members in groups.items()
        ]

    def __call__(self, points: Array) -> Array:
        """Return the θ at `points` (n, d), shape (Q, n)."""
        values = np.empty((self._count, len(points)))
        with np.errstate(all="ignore"):
            for rows, node in self._groups:
                values[rows] = _evaluate(node, points)
        return values


def _split(theta: Theta) -> tuple[Shape, list[float]]:
    parts = [_split(argument) for argument in theta._arguments]
    if theta._operation in JOINS:
        parts.sort(key=lambda part: part[0])  # The canonical order depends on the numbers.
    numbers = [theta._value] if theta._is_constant else [x for _, own in parts for x in own]
    return (theta._operation, theta._index, tuple(shape for shape, _ in parts)), numbers


def _compiled(shape: Shape, numbers: Iterator[Array]) -> Node:
    """Put the numbers in. The multiples of parameters in a sum become one matrix."""
    operation, index, arguments = shape
    if operation == "constant":
        return operation, next(numbers), ()
    nodes = [_compiled(argument, numbers) for argument in arguments]
    if operation == "sum" and (multiples := [node[2] for node in nodes if _is_multiple(node)]):
        matrix, columns = np.hstack([c[1] for c, _ in multiples]), [mu[1] for _, mu in multiples]
        nodes = [("linear", (matrix, columns), ()), *(n for n in nodes if not _is_multiple(n))]
    return operation, index, tuple(nodes)


def _is_multiple(node: Node) -> bool:
    return node[0] == "product" and [part[0] for part in node[2]] == ["constant", "parameter"]


def _evaluate(node: Node, points: Array) -> Any:
    operation, data, arguments = node
    if operation == "linear":
        return data[0] @ points[:, data[1]].T
    if not arguments:
        return data if operation == "constant" else points[:, data]
    values = (_evaluate(argument, points) for argument in arguments)
    return (
        reduce(JOINS[operation], values)
        if operation in JOINS
        else FUNCTIONS[operation].on_arrays(*values)
    )
