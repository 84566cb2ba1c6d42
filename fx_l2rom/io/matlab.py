"""MATLAB's files up to v7, and Octave's text form. Arrays keep the indices that MATLAB shows."""

import math
import re
import struct
import zlib
from typing import IO, Any

import scipy.io
from numpy.typing import NDArray

from fx_l2rom.io.limits import check_size
from fx_l2rom.io.numbers import parse_lines
from fx_l2rom.io.stored import Stored
from fx_l2rom.io.text import parsing, quoted
from fx_l2rom.io.variables import choose

REAL_CLASS = re.compile(r"double|single|logical|u?int\d+")
_OCTAVE_REAL = re.compile(r"(global )?((float|bool|u?int\d+) )?matrix")
_OCTAVE_FIELD = re.compile(r"[#%] (\w+): *(.*)")
_COMPRESSED, _COMPLEX = 15, 0x800
_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}


def read_mat5(stream: IO[bytes], key: str | None) -> Stored:
    """One variable of a file saved with -v6 or -v7."""
    with parsing("MATLAB"):
        heads, order = _variable_heads(stream)
        listing = scipy.io.whosmat(stream)
    name = choose(
        {n: bool(REAL_CLASS.fullmatch(k)) and math.prod(s) > 1 for n, s, k in listing}, key
    )
    index = [entry[0] for entry in listing].index(name)
    _, shape, kind = listing[index]
    if not REAL_CLASS.fullmatch(kind):
        raise ValueError(f"{quoted(name)} is of class {kind}, not a full array of real numbers")
    check_size(shape, quoted(name))
    with parsing("MATLAB"):
        _check_data_tag(heads[index], order, math.prod(shape))
        return Stored(_flat_if_vector(scipy.io.loadmat(stream, variable_names=[name])[name]), name)


def _variable_heads(stream: IO[bytes]) -> tuple[list[bytes], str]:
    """Each variable's first bytes, inflated, and the byte order."""
    stream.seek(126)
    order = "<" if stream.read(2) == b"IM" else ">"
    heads = []
    while tag := stream.read(8):
        kind, size = struct.unpack(order + "II", tag)
        start = stream.tell()
        head = stream.read(min(size, 4096))
        head = zlib.decompressobj().decompress(head, 4096) if kind == _COMPRESSED else tag + head
        # SciPy allocates whatever the tags of the dimensions and the name announce.
        if _skip(head, order, _skip(head, order, 24)) > 1024:
            raise ValueError("a variable's header is damaged")
        heads.append(head)
        stream.seek(start + size)
    return heads, order


def _tag(head: bytes, order: str, offset: int) -> tuple[int, int]:
    """A data element's type and size. Up to four bytes share a word with their type."""
    kind, size = struct.unpack_from(order + "II", head, offset)
    return (kind & 0xFFFF, kind >> 16) if kind >> 16 else (kind, size)


def _skip(head: bytes, order: str, offset: int) -> int:
    kind, size = struct.unpack_from(order + "II", head, offset)
    return offset + 8 + (0 if kind >> 16 else -(-size // 8) * 8)


def _check_data_tag(head: bytes, order: str, count: int) -> None:
    """SciPy trusts this tag: an unknown type crashes it, and it allocates any size."""
    flags = struct.unpack_from(order + "I", head, 16)[0]
    if flags & _COMPLEX or not 6 <= flags & 0xFF <= 15:
        raise ValueError("the variable is complex or sparse, not a full array of real numbers")
    kind, size = _tag(head, order, _skip(head, order, _skip(head, order, 24)))
    if kind not in _ITEM_SIZES or size != count * _ITEM_SIZES[kind]:
        raise ValueError("the variable's data do not match its dimensions")


def is_octave(lines: list[str]) -> bool:
    """Whether these lines came from Octave's `save`."""
    fields = {match[1] for line in lines[:20] if (match := _OCTAVE_FIELD.match(line.strip()))}
    return {"name", "type"} <= fields


def read_octave(lines: list[str], key: str | None) -> Stored:
    """One variable of Octave's text form: by rows, or by columns after a line of dimensions."""
    variables: dict[str, list[tuple[dict[str, str], list[tuple[int, list[str]]]]]] = {}
    fields: dict[str, str] = {}
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(map(str.strip, lines), 1):
        if match := _OCTAVE_FIELD.match(line):
            if match[1] == "name":
                fields, rows = {"line": str(number)}, []
                variables.setdefault(match[2], []).append((fields, rows))
            fields[match[1]] = match[2]
        elif line and line[0] not in "#%":
            rows.append((number, line.split()))
    real = {n: bool(_OCTAVE_REAL.fullmatch(v[0][0].get("type", ""))) for n, v in variables.items()}
    name = choose(real, key)
    fields, rows = variables[name][-1]
    place = f"line {fields['line']}: {quoted(name)}"
    if len(variables[name]) > 1:
        raise ValueError(f"{place} is defined a second time")
    if not real[name]:
        raise ValueError(f"{place} is not a full array of real numbers")
    by_columns = "ndims" in fields and bool(rows)
    lengths = rows.pop(0)[1] if by_columns else [fields.get("rows", ""), fields.get("columns", "")]
    if not all(re.fullmatch("[0-9]{1,12}", length) for length in lengths):
        raise ValueError(f"{place} has no valid dimensions")
    shape = tuple(map(int, lengths))
    values = parse_lines(rows, holes=True)
    if values.size != math.prod(shape):
        raise ValueError(f"{place} has shape {shape} but {values.size} values")
    return Stored(_flat_if_vector(values.reshape(shape, order="F" if by_columns else "C")), name)


def _flat_if_vector(array: NDArray[Any]) -> NDArray[Any]:
    """MATLAB has no flat lists, and stores them as one row or column."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array
