"""The report on one control for all μ: what it costs, beside what else one could do."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fx_l2rom.report import canvas, maps, markup, sections
from fx_l2rom.report.canvas import BLUE, GREEN, ORANGE
from fx_l2rom.report.content import Contest, Picture
from fx_l2rom.report.sections import Show

NAMES = {
    "robust": "the robust control",
    "median": "the control of the median μ",
    "optimal": "the optimum for each μ",
}
_COLOURS = {"robust": BLUE, "median": ORANGE, "optimal": GREEN}


def write_contest(contest: Contest, folder: Path) -> list[str]:
    """Write report.html and its figures into `folder`; return the figures' paths within it."""

    def parts(show: Show) -> Iterator[str]:
        yield from _costs(contest, show)
        yield from _controls(contest, show)
        yield markup.heading("The problem")
        yield sections.problem_facts(contest.statement, contest.parameters, None)
        yield from sections.run(contest.summary)

    subtitle = "One control for all values of the parameters, made by fx_l2rom"
    return sections.write_page(contest.summary, subtitle, parts, folder)


def _costs(contest: Contest, show: Show) -> Iterator[str]:
    summary = contest.summary
    fresh, level, count = summary["fresh"], summary["settings"]["cvar"], summary["fresh_samples"]
    key, goal = ("cvar", f"{100 * level:g} % CVaR") if level else ("mean", "mean")
    yield markup.highlights(
        {f"{goal} under {NAMES[name]}": f"{fresh[name][key]:.4g}" for name in NAMES}
    )
    robust, median, optimal = (fresh[name][key] for name in NAMES)
    yield markup.paragraph(
        f"These are costs at {count} fresh samples, which the control was not made for. The price "
        f"of not knowing μ, the first less the third, is {robust - optimal:.3g}. Planning for the "
        f"median μ instead would change the {goal} by {median - robust:+.3g}. On its own "
        f"{summary['settings']['samples']:,} samples its {goal} is {summary['value']:.6g}, "
        f"and it is within about {summary['error']:.0e} of the best for those, relatively."
    )
    caption = (
        "Left, the share of the fresh samples whose cost is over each value. Right, what each of "
        "the two fixed controls costs more than the optimum, sample by sample."
    )
    yield show("costs", _costs_figure(contest), caption)
    tail = f"{100 * fresh['robust']['cvar_level']:g} % CVaR"
    yield markup.table(
        ["cost under", "mean", "median", tail, "worst"],
        (
            [NAMES[name], sections.measured(own["mean"], own["mean_error"])]
            + [f"{own[column]:.3e}" for column in ("median", "cvar", "worst")]
            for name, own in fresh.items()
        ),
    )
    yield markup.note(
        "A digit in brackets is the sampling error in units of the last digit. The three share "
        "their samples, so their differences are surer than that."
    )


def _costs_figure(contest: Contest) -> Figure:
    figure, (tails, regrets) = canvas.panels(2, 2, 2.5)
    costs, count = contest.costs, len(contest.costs["optimal"])
    shares = np.arange(count, 0, -1) / count
    for name, own in costs.items():
        tails.step(np.sort(own), shares, color=_COLOURS[name], label=NAMES[name])
    for name in ("median", "robust"):
        regrets.plot(
            costs["optimal"], costs[name] - costs["optimal"], ".", color=_COLOURS[name], alpha=0.6
        )
    tails.set(
        title="How often the cost is higher",
        xlabel="cost",
        ylabel="share of the samples",
        ylim=(0, 1.25),
    )
    tails.set_yticks(np.linspace(0, 1, 6))
    regrets.set(title="The regret", xlabel="optimal cost", ylabel="cost above the optimum")
    every = np.concatenate(list(costs.values()))
    excess = np.concatenate([costs[name] - costs["optimal"] for name in ("median", "robust")])
    for axes, which, values in (
        (tails, "x", every),
        (regrets, "x", costs["optimal"]),
        (regrets, "y", excess),
    ):
        if 0 < 30 * values.min() < values.max():
            canvas.logarithmic(axes, which)
    tails.legend(loc="upper right", borderaxespad=0)
    return figure


def _controls(contest: Contest, show: Show) -> Iterator[str]:
    yield markup.heading("The two controls")
    items = [
        (
            "Coefficient at the medians",
            contest.coefficient,
            maps.coefficient_colours(contest.coefficient),
        )
    ]
    for part in contest.pictures.get("robust", ()):
        pair = {name: own[part] for name, own in contest.pictures.items()}
        colours = maps.mean_colours(
            Picture(tuple(i for each in pair.values() for i in each.images))
        )
        items[-1:-1] = [(f"T{NAMES[name][1:]}{part}", each, colours) for name, each in pair.items()]
    caption = (
        "Both controls on one scale; of a vector, the length."
        if contest.pictures
        else "The coefficient."
    )
    values = np.concatenate([image.ravel() for image in contest.coefficient.images])
    if contest.pictures or np.nanmax(values, initial=-np.inf) > np.nanmin(values, initial=np.inf):
        yield show("controls", maps.gallery(contest, items), caption)
    if contest.numbers:
        rows = enumerate(zip(*contest.numbers.values(), strict=True))
        yield markup.table(
            ["", *(NAMES[name] for name in contest.numbers)],
            ([f"f[{k}]", *(f"{value:.4e}" for value in row)] for k, row in rows),
        )
