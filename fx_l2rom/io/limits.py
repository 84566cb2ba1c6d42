"""How much a file may ask for. Readers check these before they allocate."""

import math
from collections.abc import Iterable

MAX_VALUES = 100_000_000
MAX_BYTES = 2**30
MAX_TEXT_BYTES = 2**29


def check_size(shape: Iterable[int], what: str) -> None:
    """Refuse an array of this shape if it is too large to be a real input."""
    count = math.prod(int(length) for length in shape)
    if count > MAX_VALUES:
        raise ValueError(f"{what} holds {count:,} values; the limit is {MAX_VALUES:,}")


def check_bytes(size: int, what: str) -> None:
    """Refuse data that would unpack to more than any real input does."""
    if size > MAX_BYTES:
        raise ValueError(f"{what} unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}")
