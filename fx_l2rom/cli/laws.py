"""`--distribution NAME=LAW(NUMBERS)`, which `fit` and `uq` share."""

from __future__ import annotations

import argparse
import re
from typing import Any

from fx_l2rom.parameters.distributions import (
    LogNormal,
    LogUniform,
    Normal,
    TruncatedNormal,
    Uniform,
    as_distribution,
)

_OURS = {
    each.__name__.lower(): each
    for each in (Uniform, LogUniform, Normal, LogNormal, TruncatedNormal)
}
_FORM = re.compile(
    r"(?P<name>.+?)\s*=\s*(?P<law>[\w-]+)\s*(?:\((?P<inside>.*)\)|:(?P<after>.*))\s*"
)


def add_option(parser: argparse.ArgumentParser, default: str) -> None:
    """Declare the option, which gives a list of pairs."""
    parser.add_argument(
        "--distribution",
        type=_parsed,
        action="append",
        default=[],
        metavar="NAME=LAW:NUMBERS",
        help="the law of one input, such as k=lognormal:MEDIAN,SIGMA; may be repeated. The others "
        "are uniform:LOW,HIGH, loguniform:LOW,HIGH, normal:MEAN,STD, "
        f"truncatednormal:MEAN,STD,LOW,HIGH, and those of scipy.stats (default: {default})",
    )


def chosen(pairs: list[tuple[str, Any]], names: tuple[str, ...]) -> dict[str, Any]:
    """Return the distributions by name, which must be among `names`."""
    for name, _ in pairs:
        if name not in names:
            raise ValueError(
                f"--distribution names {name!r}, but the inputs are {', '.join(names)}"
            )
        if sum(name == other for other, _ in pairs) > 1:
            raise ValueError(f"--distribution names {name!r} twice")
    return dict(pairs)


def _parsed(text: str) -> tuple[str, Any]:
    if (found := _FORM.fullmatch(text.strip())) is None:
        raise argparse.ArgumentTypeError(f"expected something like k=normal:0,1, not {text!r}")
    name, law = found["name"], _OURS.get(re.sub("[-_]", "", found["law"].lower()))
    if law is None:
        from scipy import stats

        if not isinstance(law := getattr(stats, found["law"], None), stats.rv_continuous):
            raise argparse.ArgumentTypeError(f"there is no distribution {found['law']!r}")
    parts = [
        part.rpartition("=")
        for part in (found["inside"] or found["after"] or "").split(",")
        if part.strip()
    ]
    try:
        numbers = [float(value) for key, _, value in parts if not key]
        named = {key.strip(): float(value) for key, _, value in parts if key}
        return name, as_distribution(name, law(*numbers, **named))
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"{text}: {error}") from error
