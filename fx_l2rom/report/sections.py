"""What all reports share: their files, the statement of the problem, and the account of the run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict
from itertools import groupby
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fx_l2rom.parameters.distributions import (
    Distribution,
    SciPyDistribution,
    is_bounded,
    trained_range,
)
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.reduced.atomic import atomic_write
from fx_l2rom.report import canvas, markup

Show = Callable[[str, Figure, str], str]  # from a figure's name, itself and its caption to HTML


def write_page(
    summary: Mapping[str, Any], subtitle: str, parts: Callable[[Show], Iterable[str]], folder: Path
) -> list[str]:
    """Write report.html and the figures that its `parts` show; return those figures' paths."""
    contents: dict[str, bytes] = {}

    def show(name: str, figure: Figure, caption: str) -> str:
        png = contents[f"figures/{name}.png"] = canvas.png(figure)
        return markup.image(png, f"Figure: {name}", caption)

    with canvas.styled():
        page = markup.page(PurePath(summary["settings"]["problem"]).name, subtitle, parts(show))
    (folder / "figures").mkdir(exist_ok=True)
    for name, content in (contents | {"report.html": page}).items():
        with atomic_write(folder / name) as stream:
            stream.write(content)
    return list(contents)


def problem_facts(
    statement: Mapping[str, str], parameters: Parameters, radius: float | None
) -> str:
    """Return the problem beside its parameters."""
    laws = {
        ", ".join(name for name, _ in alike): _described(law)
        for law, alike in groupby(parameters.distributions.items(), lambda item: item[1])
    }
    if radius is not None:
        laws["Trained within"] = f"{radius:.3g} standard deviations of the medians, jointly"
    if (covariance := parameters.covariance) is not None:
        laws["Covariance"] = np.array2string(covariance, precision=3, threshold=36)
    return markup.facts({"Discretisation": statement, "Parameters": laws or {"none": ""}})


def _described(law: Distribution) -> str:
    low, high = trained_range(law)
    span = f"{'' if is_bounded(law) else 'all but 2e-6 of it '}on [{low:.6g}, {high:.6g}]"
    if isinstance(law, SciPyDistribution):
        return f"scipy.stats.{law.family}({', '.join(f'{x:g}' for x in law.arguments)}) {span}"
    shape = [f"{key} {value:g}" for key, value in asdict(law).items() if key not in ("low", "high")]
    return ", ".join([f"{type(law).__name__} {span}", *shape])


def measured(value: float, error: float) -> str:
    """Write 0.012345 ± 0.00002 as 1.235(2)e-02, with at most five digits."""
    if not error > 1e-4 * abs(value):
        return f"{value:.4e}" if value else "0"
    last = int(f"{error:.0e}".partition("e")[2])
    digits = round(value / 10.0**last)
    decimals = len(str(abs(digits))) - 1
    mantissa = f"{digits / 10**decimals:.{decimals}f}"
    return f"{mantissa}({f'{error:.0e}'[0]})e{last + decimals:+03d}"


def run(summary: Mapping[str, Any]) -> Iterator[str]:
    """Give the settings, the timings and the versions."""
    is_multiscale = summary["settings"].get("coarse")
    unused = set() if is_multiscale else {"coarse", "modes", "snapshots", "enrich"}
    yield markup.heading("The run")
    yield markup.facts(
        {
            "Settings": {
                "MPI ranks" if name == "ranks" else name: _setting(value)
                for name, value in summary["settings"].items()
                if value is not None and name not in unused
            },
            "Timings": {name: f"{seconds:.2f} s" for name, seconds in summary["timings"].items()},
            "Versions": summary["versions"],
        }
    )


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return " × ".join(map(str, np.ravel(value)))
