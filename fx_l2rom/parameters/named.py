"""Data whose columns have names: dictionaries, record arrays, and any library's data frames."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def labels(given: Any) -> list[str] | None:
    """Return the names in `given`, or None if it has only positions."""
    if isinstance(given, list | tuple):
        return labels(given[0]) if given and isinstance(given[0], Mapping) else None
    if isinstance(given, np.ndarray | np.generic):
        return list(given.dtype.names) if given.dtype.names else None
    found = getattr(given, "column_names", getattr(given, "columns", None))
    if found is None and hasattr(given, "keys"):
        found = given.keys()
    # A long series has an index of numbers, and its first entry settles that.
    if found is None or not isinstance(next(iter(found), None), str):
        return None
    return list(found)


def is_table(given: Any) -> bool:
    """Tell whether `given` has named columns; the labels of a series may name its rows."""
    is_series = hasattr(given, "keys") and getattr(given, "ndim", None) == 1
    return not is_series and labels(given) is not None


def by_name(given: Any, names: Sequence[str], what: str) -> Any:
    """Return the columns of these `names` side by side, or `given` itself if it has no names.

    Case is ignored where that leaves one match. Other columns are left out.
    """
    if (known := labels(given)) is None:
        return given
    found = [
        [label for label in known if label == name]
        or [
            label
            for label in known
            if str(label).strip().casefold() == name.casefold() and label not in names
        ]
        for name in names
    ]
    if (
        not any(found)
        and hasattr(given, "__array__")
        and not isinstance(given, np.ndarray | np.generic)
    ):
        if len(known) == len(names) > 1:
            warnings.warn(
                f"{what} are labelled {known}, not {list(names)}, so they are taken in that order",
                stacklevel=4,
            )
        if len(known) == len(names) or not is_table(given):
            return given
    for name, matches in zip(names, found, strict=True):
        if len(matches) != 1:
            count = "several columns" if matches else "no column"
            raise ValueError(f"{what} have {count} named {name!r} among {known}")
    try:
        if isinstance(given, list | tuple):
            columns = [np.asarray([row[label] for row in given]) for (label,) in found]
        else:
            columns = [np.asanyarray(given[label]) for (label,) in found]
        if any(np.ma.is_masked(column) for column in columns):
            raise ValueError("some are masked")
        return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.empty(0)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{what} need equally many values of each of {list(names)}: {error}"
        ) from error
