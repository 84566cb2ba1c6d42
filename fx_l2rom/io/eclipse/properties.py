"""One property of a deck, with its inactive cells and the widths of its grid."""

from __future__ import annotations

import math
import re
import warnings
from itertools import takewhile
from pathlib import Path

import numpy as np

from fx_l2rom.io.eclipse.arrays import Array, Arrays, target
from fx_l2rom.io.eclipse.deck import OPERATIONS, Deck, Record
from fx_l2rom.io.numbers import is_number
from fx_l2rom.io.places import Place
from fx_l2rom.io.stored import Request, Stored
from fx_l2rom.io.text import quoted
from fx_l2rom.io.variables import choose

_PERMEABILITY = re.compile(r"PERM[XYZR]?|PERMTHT|K[XYZ]")
_NO_PERMEABILITY = re.compile(r"\w*NUM|PORO\w*|PORV|NTG|MULT\w*-?|S(WAT|GAS|OIL|W)\w*")
_SETTINGS = re.compile(
    r"\?|BOX|COORD\w*|ZCORN|MAP\w+|MINPV|PINCH|GRID\w+|START|DIMENS|SPECGRID|INCLUDE|IMPORT|FAULTS"
    r"|MULT(FLT|REGT)|\w*NNC"
)
_EVEN = 1e-3  # of a width: what rounding to a few digits leaves


def read_eclipse(path: Path, lines: list[str], asked: Request) -> Stored:
    """A keyword's values: of shape (nz, ny, nx) if DIMENS or SPECGRID fits them, else flat."""
    records = _of_the_main_grid(Deck(path, lines).records)
    name, shape = _chosen(records, asked), _shape(records)
    if shape is None and asked.shape and len(asked.shape) <= 3 and min(asked.shape) > 0:
        shape = (1, 1, *asked.shape)[-3:]
    if _PERMEABILITY.fullmatch(name):
        # The later sections cannot change it, and often include files that were not handed on.
        records = list(takewhile(lambda each: each.keyword != "PROPS", records))
    is_flat = asked.layer is not None or shape is None or shape[0] == 1
    axes = "YX" if is_flat else "ZYX"
    geometry = [each for axis in axes for each in _sources(axis)]
    found = Arrays(records, [name, "ACTNUM", *geometry], shape).values
    if name not in found:
        raise ValueError(f"{name} is not set in the GRID section")
    values = found[name]
    if name != "ACTNUM" and (active := found.get("ACTNUM")) is not None:
        if active.size != values.size:
            raise ValueError(f"ACTNUM has {active.size} values, but {name} has {values.size}")
        values = np.where(active == 0, np.nan, values)
    if shape is None or math.prod(shape) != values.size:
        return Stored(values, name, "inactive or not set")
    widths = [_widths(found, axis, shape) if axis in axes else np.ones(shape[0]) for axis in "ZYX"]
    place = Place(tuple(np.r_[0.0, np.cumsum(each)] for each in widths), is_located=False)
    return Stored(
        values.reshape(shape), name, "inactive or not set", None if place.is_even else place
    )


def _of_the_main_grid(records: list[Record]) -> list[Record]:
    kept, is_local = [], False
    for record in records:
        if record.keyword in ("CARFIN", "RADFIN", "REFINE", "GDFILE", "RADIAL"):
            warnings.warn(
                f"{record.place}: the geometry of {record.keyword} is not applied", stacklevel=2
            )
            is_local = is_local or record.keyword not in ("GDFILE", "RADIAL")
        is_local = is_local and record.keyword != "ENDFIN"
        kept += [record] * (not is_local)
    return kept


def _chosen(records: list[Record], asked: Request) -> str:
    """Return the keyword that is asked for, or the only permeability, or the only array."""
    names = dict.fromkeys(name for each in records if (name := _defined(each)))
    candidates = {name: bool(_PERMEABILITY.fullmatch(name)) for name in names}
    if asked.key is not None and asked.key.upper() in names:
        return asked.key.upper()
    if asked.key is None and any(candidates.values()):
        # One with values of its own goes before those that are copied from it.
        own = {each.keyword: True for each in records if each.rows and candidates.get(each.keyword)}
        return choose(own or candidates, None)
    for record in records:
        if record.keyword in ("INCLUDE", "IMPORT") and record.rows:
            raise ValueError(
                f"{record.place}: {record.keyword} may set {asked.key or 'the permeability'}, but "
                f"{quoted(record.items[0] or '')} is missing or binary"
            )
        if any(
            len(row) == 1 and row[0].upper() == (asked.key or "PERMX").upper()
            for _, row in record.rows
        ):
            raise ValueError(f"{record.place}: {record.keyword} has no closing '/'")
    if asked.key is not None:
        return choose(candidates, asked.key)
    if len(names) == 1 and not (
        _NO_PERMEABILITY.fullmatch(only := next(iter(names)))
        and (asked.positive or only == "ACTNUM")
    ):
        return next(iter(names))
    raise ValueError(
        "there is no permeability; the file holds "
        f"{', '.join(map(quoted, list(names)[:30])) or 'nothing'}. To take another keyword, name "
        "it with key= or --key"
    )


def _defined(record: Record) -> str:
    """Return the name of the array that a record gives values to, if it does."""
    if record.keyword in OPERATIONS:
        return name if (name := target(record)).isalnum() else ""
    if not record.is_first or _SETTINGS.fullmatch(record.keyword):
        return ""
    items = (item for _, row in record.rows[:9] for item in row)
    return record.keyword if any(is_number(item.rpartition("*")[2]) for item in items) else ""


def _shape(records: list[Record]) -> tuple[int, ...] | None:
    for record in records:
        lengths = record.items[:3] if record.keyword in ("DIMENS", "SPECGRID") else []
        if len(lengths) == 3 and all(
            re.fullmatch("0*[1-9][0-9]{0,11}", each or "") for each in lengths
        ):
            return tuple(int(each or 0) for each in reversed(lengths))
    return None


def _sources(axis: str) -> tuple[str, ...]:
    """Return the keywords that can give the widths along an axis, the most direct first."""
    return f"D{axis}V", f"D{axis}", "ZCORN" if axis == "Z" else "COORD"


def _widths(found: dict[str, Array], axis: str, shape: tuple[int, ...]) -> Array:
    """Return the widths of the cells along an axis, as means over the other two."""
    k, (nz, ny, nx) = "ZYX".index(axis), shape
    name = next((name for name in _sources(axis) if name in found), "")
    if not name or shape[k] == 1:
        return np.ones(shape[k])
    values = found[name]
    try:
        if name == "ZCORN":
            cells = np.diff(values.reshape(nz, 2, -1), axis=1)
        elif name == "COORD":
            tops = values.reshape(1, ny + 1, nx + 1, 6)[..., :2]
            cells = np.linalg.norm(np.diff(tops, axis=k), axis=-1)
        elif name.endswith("V"):
            cells = values.reshape([n if j == k else 1 for j, n in enumerate(shape)])
        else:
            # Layers that are not given repeat the last that is.
            cells = values[~np.isnan(values)].reshape(-1, ny, nx)
            cells = np.pad(cells, ((0, nz - len(cells)), (0, 0), (0, 0)), mode="edge")
    except ValueError:
        warnings.warn(
            f"{name} does not fit {nx} x {ny} x {nz} cells, and is left out", stacklevel=2
        )
        return np.ones(shape[k])
    rows = np.abs(np.moveaxis(cells, k, 0).reshape(shape[k], -1))
    widths = rows.mean(axis=1)
    if not (np.isfinite(widths).all() and widths.any()):
        raise ValueError(f"{name} gives the cells no width along {axis.lower()}")
    if np.abs(rows - widths[:, None]).max() > _EVEN * widths.max():
        warnings.warn(
            f"by {name}, the cells are no boxes in straight rows; they are laid out by their "
            "indices, with mean widths",
            stacklevel=2,
        )
    return widths
