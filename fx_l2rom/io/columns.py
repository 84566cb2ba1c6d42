"""A coefficient from named columns: one of values, and perhaps some of coordinates."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from fx_l2rom.io.places import Array, at_points
from fx_l2rom.io.stored import Stored
from fx_l2rom.io.variables import choose

# Names for x, y and z. The last of each is a coordinate only if a column is left for the values.
_AXES = (
    ("x|east(ing)?|lon(g|gitude)?", "y|north(ing)?|lat(itude)?", "z|elev(ation)?|depth"),
    ("points[:_]0", "points[:_]1", "points[:_]2"),  # ParaView's
    ("i|ix|col(umn)?", "j|iy|row", "k|iz|layer"),
)
_DECORATION = re.compile(
    r"\s*[(\[].*|[ _-]?(coord(inate)?|loc(ation)?|cent(re|er)|pos|index|c|m|ft)$"
)
INDEX = re.compile(r"|#|ids?|idx|index|rows?|row\.names|no\.?|nr|cell|unnamed: 0", re.IGNORECASE)


def axes_among(names: Sequence[str]) -> list[int]:
    """Return the columns of x, y and perhaps z, or none."""
    plain = [_DECORATION.sub("", name.strip().lower()) for name in names]
    for patterns in _AXES:
        found = [
            next((k for k, name in enumerate(plain) if re.fullmatch(pattern, name)), None)
            for pattern in patterns
        ]
        if None not in found[:2]:
            axes = [k for k in found if k is not None]
            rest = [name for k, name in enumerate(names) if k not in axes]
            return axes[:2] if all(map(INDEX.fullmatch, rest)) else axes
    return []


def from_columns(
    names: Sequence[str],
    column: Callable[[int], Array],
    key: str | None,
    has_numbers: Callable[[int], bool] = lambda _: True,
) -> Stored:
    """Take the column called `key`, or the only one that is no coordinate and no index."""
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"several columns are named {repeated[0]!r}")
    axes = axes_among(names)
    others = {n: k for k, n in enumerate(names) if n}
    name = choose(
        {n: k not in axes and not INDEX.fullmatch(n) and has_numbers(k) for n, k in others.items()},
        key,
    )
    values, axes = column(names.index(name)), [k for k in axes if names[k] != name]
    if len(axes) < 2:
        return Stored(values, name)
    array, place = at_points(np.column_stack(list(map(column, axes))), values)
    return Stored(array, name, "missing", place)
