"""Choosing one of the variables that a file holds."""

from collections.abc import Mapping

from fx_l2rom.io.text import quoted


def choose(variables: Mapping[str, bool], key: str | None) -> str:
    """The variable named `key`, or else the only one that is marked as a candidate."""
    if key is None:
        found = [name for name, candidate in variables.items() if candidate]
    else:
        found = [key] if key in variables else [n for n in variables if n.lower() == key.lower()]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(map(quoted, (found or list(variables))[:30])) or "nothing"
    if found:
        raise ValueError(f"there are several arrays ({listed}); choose one with key= or --key")
    wanted = "array of real numbers" if key is None else f"variable {key!r}"
    raise ValueError(f"there is no {wanted}; the file holds {listed}")
