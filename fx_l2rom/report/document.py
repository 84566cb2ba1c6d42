"""The report: its sections, its captions and its files."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from fx_l2rom.report import accuracy, canvas, distributions, maps, markup, sections
from fx_l2rom.report.content import SIDES, Findings, affordable_samples
from fx_l2rom.report.sections import Show, measured
from fx_l2rom.uq.outputs import propagate
from fx_l2rom.uq.sensitivity import LEAST_SAMPLES, SobolIndices, sobol_indices

_INVERTIBILITY = {
    "eigenvalues": "proved by the pencil's eigenvalues",
    "definite": "guaranteed by the structure",
    "sampled": "checked at many points, which is no proof",
}


def write_document(findings: Findings, folder: Path) -> list[str]:
    """Write report.html and its figures into `folder`; return the figures' paths within it."""
    indices, is_random = _sensitivities(findings), len(findings.model.parameters) > 0
    column = 0 if indices is None else int(indices.total.value.sum(axis=0).argmax())

    def parts(show: Show) -> Iterator[str]:
        yield from _overview(findings, column, show)
        yield from _problem(findings, show)
        yield from _accuracy(findings, column, show) if is_random else ()
        yield from _fields(findings, show)
        yield from _outputs(findings, indices, show) if is_random else _values(findings)
        yield from sections.run(findings.summary)

    subtitle = "A reduced model of an optimal control problem under uncertainty, made by fx_l2rom"
    return sections.write_page(findings.summary, subtitle, parts, folder)


def _sensitivities(findings: Findings) -> SobolIndices | None:
    model, count = findings.model, len(findings.model.parameters)
    if count < 2 or model.parameters.covariance is not None:
        return None
    most = max(min(2**13, 2**22 // (count * len(model.names))), LEAST_SAMPLES)
    samples = affordable_samples(model, seconds=0.6 / (count + 2), least=LEAST_SAMPLES, most=most)
    return sobol_indices(model, samples=samples, cost=False)


def _overview(findings: Findings, column: int, show: Show) -> Iterator[str]:
    summary = findings.summary
    sizes, errors, bounds, tolerance = (
        summary[k] for k in ("sizes", "errors", "bounds", "tolerance")
    )
    numbers = {f"error of the {name}": _shown(errors[name]) for name in accuracy.QUANTITIES}
    numbers["unknowns of the state → order of the model"] = (
        f"{sizes['fine_dofs']:,} → {sizes['order']}"
    )
    yield markup.highlights(numbers)
    count = len(findings.errors["control"])
    limits = ", ".join(f"{_shown(bounds[name])} for the {name}" for name in accuracy.QUANTITIES)
    yield markup.paragraph(
        f"These are relative errors against fine FEM, the worst at {count} unseen "
        f"point{'s' * (count > 1)}. They are {'within' if tolerance['met'] else 'NOT within'} the "
        f"tolerance of {tolerance['value']:g}. Over the whole domain, the largest error "
        f"{bounds['kind']}s against {findings.reference} are {limits}."
    )
    controls = [name for name in findings.fields if name.startswith("control")]
    name, figure = [*controls, *findings.fields][0], canvas.sheet(2.95)
    has_parameters = len(findings.model.parameters) > 0
    title = f"Mean {name}" if has_parameters else name.capitalize()
    for left, heading, picture, colours in (
        (0.45, "Coefficient", findings.coefficient, maps.coefficient_colours),
        (3.6, title, findings.fields[name][0], maps.mean_colours),
    ):
        maps.draw_maps(figure, findings, picture, colours(picture), heading, (left, 2.55, 2, 2), 1)
    caption = f"The coefficient, and the optimal {name}."
    if has_parameters:
        axes = canvas.panel(figure, 7.2, 0.55, 2.65, 2)
        accuracy.draw_errors(axes, findings, column, accuracy.QUANTITIES)
        caption = (
            f"The coefficient at the parameters' medians, the mean of the optimal {name}, and the "
            "errors against fine FEM, with the tolerance dashed."
        )
    yield show("overview", figure, caption)


def _shown(error: float | None) -> str:
    return "infinite" if error is None else f"{error:.1e}"


def _problem(findings: Findings, show: Show) -> Iterator[str]:
    yield markup.heading("The problem")
    yield markup.paragraph(
        "For each value of the parameters, the control f minimises a quadratic cost J(u, f), where "
        "the state u solves a(u, v) = b(f, v) + source(v). Each form is a sum of fixed terms, "
        "weighted by functions θ of the parameters. The coefficient that is drawn is the factor of "
        "∇u·∇v in a, averaged over each cell and over the axes; in elasticity it is λ + 2μ. "
        "Without such a term, as in Darcy flow, it is the factor of u·v."
    )
    yield sections.problem_facts(
        findings.statement, findings.model.parameters, findings.model.radius
    )
    if len(findings.planes) > 1:
        picture = findings.coefficient
        figure = maps.gallery(
            findings, [("Coefficient", picture, maps.coefficient_colours(picture))]
        )
        yield show("coefficient", figure, "Slices through the middle of the bounding box.")


def _accuracy(findings: Findings, column: int, show: Show) -> Iterator[str]:
    model, summary = findings.model, findings.summary
    yield markup.heading("Accuracy")
    caption = (
        f"Errors of the outputs at {len(findings.test_points)} points that nothing was trained on."
    )
    if findings.spectra is not None:
        caption += f" The comparisons with fine FEM use {len(findings.errors['fine'])} of them."
    if len(model.names) > 1:
        caption += " Each is the mean over the outputs."
    if len(model.parameters) > 1:
        caption += " All parameters vary; the axis is the one with the largest Sobol indices."
    yield show("errors", accuracy.errors_figure(findings, column), caption)

    caption = f"The projection stopped because {summary['greedy']['reason']}. "
    if findings.spectra is not None:
        caption = (
            f"A line for each coarse neighbourhood ({len(findings.spectra):,} in all), without "
            f"zero eigenvalues; small ones belong to features of high contrast. {caption}"
        )
    if summary["bounds"]["kind"] == "estimate":
        caption += "No bound is proved for this problem, so the model has error estimates. "
    if None in summary["greedy"]["bounds"]:
        caption += "Ranks whose relative bound is infinite have no point. "
    fit = summary["fit"]
    caption += f"The fit stopped because {fit['reason']}. That its matrix is invertible for all "
    caption += f"parameters is {_INVERTIBILITY.get(fit['invertibility'], fit['invertibility'])}."
    yield show("convergence", accuracy.convergence_figure(findings), caption)


def _fields(findings: Findings, show: Show) -> Iterator[str]:
    yield markup.heading("The optimal state and control")
    caption = (
        f"The mean and the standard deviation at each place, from {findings.field_samples:,} "
        "Sobol points of the saved model."
    )
    if not len(findings.model.parameters):
        caption = "The optimum."
    for name, (mean, _) in findings.fields.items():
        if mean.is_vector:
            caption += f" The {name} is a vector; lengths are drawn."
        if mean.is_nodal:
            caption += f" The {name} is drawn at the nodes where it acts"
            caption += ", averaged along each view." if len(findings.planes) > 1 else "."
    yield show("fields", maps.fields_figure(findings), caption)
    if findings.numbers:
        formats = [".4e", ".2e", *[".1%"] * (len(findings.numbers) - 2)]
        rows = enumerate(zip(*findings.numbers.values(), strict=True))
        yield markup.table(
            ["control", *findings.numbers],
            ([f"f[{k}]", *map(format, row, formats)] for k, row in rows),
        )
    if shares := findings.summary.get("active"):
        listed = [f"{share:.1%} {SIDES[side]}" for side, share in shares.items() if share]
        yield markup.paragraph(
            f"Of the control's entries, on average these are held: {', '.join(listed)}."
            if listed
            else "No bound holds the control at any of these points, and nor does sparsity."
        )
    if findings.active:
        caption = "The share of the same points at which a limit holds the control, at each place."
        yield show("active", maps.shares_figure(findings), caption)


def _values(findings: Findings) -> Iterator[str]:
    model = findings.model
    yield markup.heading("The outputs")
    rows = zip((*model.names, "optimal cost"), (*model.output(), model.cost()), strict=True)
    yield markup.table(["output", "value"], ([name, f"{value:.6e}"] for name, value in rows))


def _outputs(findings: Findings, indices: SobolIndices | None, show: Show) -> Iterator[str]:
    model = findings.model
    most = max(min(2**14, 2**22 // len(model.names)), 1024)
    sample = propagate(model, samples=affordable_samples(model, seconds=0.1, least=1024, most=most))
    yield markup.heading("The outputs")
    caption = (
        f"Histograms of {len(sample.values):,} Sobol points of the saved model, with the mean "
        "dashed and the central 90 % dark. The cost is the minimum of the objective."
    )
    if len(sample.names) > distributions.MOST_OUTPUTS:
        caption += f" The first {distributions.MOST_OUTPUTS} outputs are drawn."
    yield show("distributions", distributions.histograms_figure(sample), caption)

    columns = {"mean": sample.mean(), "standard deviation": sample.std()}
    columns |= {f"{level:.0%} quantile": sample.quantile(level) for level in (0.05, 0.5, 0.95)}
    columns["95% CVaR"] = sample.cvar(0.95)
    yield markup.table(
        ["output", *columns],
        (
            [name, *(measured(each.value[k], each.error[k]) for each in columns.values())]
            for k, name in enumerate(sample.names)
        ),
    )
    errors = findings.summary["errors"]
    yield markup.note(
        "A digit in brackets is the sampling error in units of the last digit. The model's own "
        f"relative error comes on top of it: {_shown(errors['fine'])} on average in the outputs, "
        f"and up to {_shown(errors['cost'])} in the cost. CVaR is the mean of the largest 5 % of "
        "the values."
    )
    if indices is not None:
        yield show(
            "sensitivity",
            distributions.sobol_figure(indices, model.parameters.names),
            "Sobol indices of the leading parameters, with their sampling errors. The first-order "
            "index is a parameter's effect alone, and the total one adds its interactions.",
        )
