"""A deck as a list of records: a keyword, items, and a closing slash. INCLUDE is followed."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.limits import MAX_TEXT_BYTES, check_size
from fx_l2rom.io.numbers import is_number, parse_lines
from fx_l2rom.io.text import quoted, read_lines, reading

# Keywords that change other arrays, and which item of each record names the array changed.
OPERATIONS = {
    **dict.fromkeys(("ADD", "EQUALS", "MULTIPLY", "MINVALUE", "MAXVALUE", "OPERATE"), 0),
    **dict.fromkeys(("ADDREG", "EQUALREG", "MULTIREG", "OPERATER"), 0),
    **dict.fromkeys(("COPY", "COPYBOX", "COPYREG"), 1),
}
# Their records may begin with a bare word, and an empty record ends them.
_LISTS = {*OPERATIONS, "FAULTS", "MULTFLT", "MULTREGT", "NNC", "EDITNNC", "PATHS"}
# Their one record may begin with a bare word.
_NAMING = {"INCLUDE", "IMPORT", "GDFILE", "CARFIN", "RADFIN", "REFINE"}
_NAMING |= {f"RPT{part}" for part in ("GRID", "GRIDL", "PROPS", "REGS", "SOL", "RST", "INIT")}
_LAST = {"END", "ENDINC", "SUMMARY", "SCHEDULE"}  # after which no property of the rock is set
_DEEPEST, _LEAST_BYTES = 20, 2**16  # of included files, and what each counts toward the limit

_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_+-]*")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|--.*|/|(?:(?!--)[^\s/,])+|(?<=\d),(?=\d)""")
_PATH = re.compile(r"""\s*(?:INCLUDE\s+)?([^\s'"]*[^\s'"/])(?=\s|/?$)""", re.IGNORECASE)
_KEYWORD_LINE = re.compile(r"\s*[A-Za-z]\w*(\s*$|\s*--|\s+[-+.\d]+[\s*/eEdD]|\s+')")
_CLOSED = re.compile(r"(^|[\s\d.'])/(\s|--|$)")


@dataclass(frozen=True)
class Record:
    """`is_first` is false for a keyword's later records. `file` is empty for the deck itself."""

    keyword: str
    file: str
    line: int
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    is_closed: bool = True
    is_first: bool = True

    @property
    def place(self) -> str:
        return f"{self.file and self.file + ': '}line {self.line}"

    @property
    def items(self) -> list[str | None]:
        """The items of a short record, with None for each that is left to its default."""
        found: list[str | None] = []
        for item in (item for _, row in self.rows for item in row):
            repeated = re.fullmatch(r"(\d{1,2})\*(.*)", item)
            count, value = (int(repeated[1]), repeated[2]) if repeated else (1, item)
            found += [value.strip("'\" ") or None] * count
        return found

    def values(self) -> NDArray[np.float64]:
        """The numbers of an array, with its repeat counts (3*0.5) expanded."""
        counts, rows = [], []
        with reading(self.file):
            for number, row in self.rows:
                parts = [item.rpartition("*") for item in row]
                for item, (count, star, value) in zip(row, parts, strict=True):
                    if star and not (value and re.fullmatch("0*[1-9][0-9]{0,99}", count)):
                        raise ValueError(
                            f"line {number}: {quoted(item)} needs a positive repeat count and a "
                            "value"
                        )
                    counts.append(int(count) if star else 1)
                rows.append((number, [value for _, _, value in parts]))
            check_size([sum(counts)], f"line {self.line}: {self.keyword}")
            values = parse_lines(rows)
        if not self.is_closed:
            raise ValueError(f"{self.place}: {self.keyword} has no closing '/'")
        return np.repeat(values, counts)


def is_eclipse(lines: list[str], suffix: str) -> bool:
    """Whether the text has a keyword, and a closing slash or a name that promises one."""
    first = next(
        (
            n
            for n, line in enumerate(lines)
            if line[:1] not in "0123456789" and _KEYWORD_LINE.match(line)
        ),
        None,
    )
    if first is None:
        return False
    closed = any("/" in line and _CLOSED.search(line) for line in lines[first:])
    return closed or suffix in (".inc", ".grdecl")


class Deck:
    """`records` has those of the included files in place. An INCLUDE that is left was not found."""

    def __init__(self, path: Path, lines: list[str]) -> None:
        self._folder, self._budget = path.parent, MAX_TEXT_BYTES - sum(map(len, lines))
        self._aliases: dict[str, str] = {}
        self.records: list[Record] = []
        self._add(lines, "", [path])

    def _add(self, lines: list[str], file: str, chain: list[Path]) -> bool:
        """Append a file's records, and tell whether the deck goes on after it."""
        for record in _records(lines, file):
            if record.keyword in _LAST:
                return record.keyword == "ENDINC"
            items = record.items if record.keyword in ("PATHS", "INCLUDE") else []
            if record.keyword == "PATHS" and len(items) > 1:
                self._aliases[f"${items[0]}"] = items[1] or ""
            path = (
                self._found(items[0] or "", chain[-1])
                if record.keyword == "INCLUDE" and items
                else None
            )
            if path is None:
                self.records.append(record)
                continue
            if len(chain) > _DEEPEST or any(map(path.samefile, chain)):
                raise ValueError(f"{record.place}: {path.name} includes itself, or too many files")
            self._budget -= max(path.stat().st_size, _LEAST_BYTES)
            if self._budget < 0:
                raise ValueError(
                    f"{record.place}: the limit is {MAX_TEXT_BYTES:,} bytes of text in all"
                )
            with reading(path.name):
                included = read_lines(path)
            if not self._add(included, path.name, [*chain, path]):
                return False
        return True

    def _found(self, name: str, including: Path) -> Path | None:
        """Eclipse looks beside the deck. Decks from Windows may differ in slashes and case."""
        name = re.sub(r"\$\w+", lambda found: self._aliases.get(found[0], found[0]), name).replace(
            "\\", "/"
        )
        for folder in (
            (self._folder, including.parent) if "\0" not in name and len(name) < 250 else ()
        ):
            path = folder / name
            others = path.parent.iterdir() if not path.exists() and path.parent.is_dir() else [path]
            if found := [
                each for each in others if each.name.lower() == path.name.lower() and each.is_file()
            ]:
                return found[0]
        return None


def _records(lines: list[str], file: str) -> Iterator[Record]:
    keyword, start, is_first, is_skipping = "", 0, False, False
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines, 1):
        tokens = [token for token in _TOKEN.findall(line) if not token.startswith("--")]
        if not tokens or tokens[0].startswith("#"):
            continue
        word = (
            tokens[0].upper() if _KEYWORD.fullmatch(tokens[0]) and not is_number(tokens[0]) else ""
        )
        if (
            is_skipping
            or word in ("SKIP", "SKIP100", "ENDSKIP")
            or (keyword == "TITLE" and is_first)
        ):
            is_skipping = word != "ENDSKIP" and (is_skipping or word.startswith("SKIP"))
            is_first = is_first and keyword != "TITLE"
            continue
        if word and not rows and keyword not in _LISTS and not (is_first and keyword in _NAMING):
            if is_first:
                yield Record(keyword, file, start)
            keyword, start, is_first, tokens = word, number, True, tokens[1:]
        elif not keyword and tokens[0] != "/":
            raise ValueError(
                f"{Record('', file, number).place}: expected a keyword, not {quoted(tokens[0])}"
            )
        if (
            keyword == "INCLUDE"
            and is_first
            and tokens
            and not rows
            and (bare := _PATH.match(line))
            and tokens[0][0] not in "'\""
        ):
            tokens = [bare[1], "/"]  # Its slashes part folders.
        # Whatever follows a slash on its line is a comment.
        data = tokens[: tokens.index("/")] if "/" in tokens else tokens
        if data:
            start = start if rows or (is_first and keyword not in _LISTS) else number
            rows.append((number, data))
        if "/" in tokens:
            if rows or is_first:
                yield Record(keyword, file, start, rows, True, is_first)
            keyword, rows, is_first = "?" if keyword in _LISTS and not rows else keyword, [], False
    if rows or is_first:
        yield Record(keyword, file, start, rows, not rows, is_first)
