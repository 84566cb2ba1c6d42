"""From a file's bytes to lines, and errors that say which file was at fault."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from fx_l2rom.io.limits import MAX_TEXT_BYTES

FilePath = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PLAIN = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}
# "#N/A" and "#DIV/0!" are a spreadsheet's failed cells and "#1" is a label: none is a comment.
_COMMENT = re.compile(r"\s*(%|#(?!\d|N/A|NV\b|[A-Z/0]+[!?]))")


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of a ValueError, if it has one."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}" if path else str(error)) from error.__cause__


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Around another library's parser, which meets a damaged file with any kind of exception."""
    try:
        yield
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise ValueError(f"not a readable {kind} file ({reason})") from error


def read_lines(path: FilePath) -> list[str]:
    """The lines of a text file or pipe, whatever its encoding and line ends."""
    data = bytearray()
    with open(path, "rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        while size <= MAX_TEXT_BYTES and (block := stream.read(2**20)):
            data += block
            size = max(size, len(data))
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"a text file's limit is {MAX_TEXT_BYTES:,} bytes, and this is larger")
    text = decode(data)
    if "\0" in text:
        raise ValueError("this is a binary file of an unknown kind; save it as text (CSV)")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return text.rstrip("\x1a").split("\n")


def decode(data: bytes | bytearray) -> str:
    """The text in these bytes, by their mark or else as UTF-8."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    # Unmarked UTF-16 shows as a zero beside every digit.
    for name, high in ("utf-16-le", data[1:4096:2]), ("utf-16-be", data[:4096:2]):
        if encoding is None and high.count(0) > len(high) / 2:
            encoding = name
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"byte {error.start} is not valid {encoding} text") from None
    # Code pages agree on digits and punctuation. The table reader refuses a name that this spoils.
    return data.decode("utf-8", errors="replace")


def is_comment(line: str) -> bool:
    """Whether the line is a comment in the manner of NumPy or MATLAB."""
    return _COMMENT.match(line) is not None


def quoted(text: str) -> str:
    """A piece of a file, safe and short enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")
