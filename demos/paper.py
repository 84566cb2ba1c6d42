"""Redo the tables and figures of section 5 of the method's paper, for both of its problems.

Ma, Zhang and Li, "A model reduction method based on nonlinear optimization for stochastic
multiscale optimal control problems". Here every error is measured at points that were not trained
on. docs/paper.md sets the results beside the paper's.

    python demos/paper.py
"""

import argparse
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import fx_l2rom as fx

# isort: split
import advection_diffusion
import diffusion

COMM = MPI.COMM_WORLD
# Each problem with the rank that the paper settles on.
PROBLEMS = {
    "diffusion": (diffusion.problem, 3),
    "advection-diffusion": (advection_diffusion.problem, 4),
}
PAPERS_FIT = {
    "method": "bfgs",
    "structure": "saddle",
    "validation": None,
    "max_iterations": 1000,
    "tolerance": 1e-16,
}
FIELDS = {"state": "U", "control": "F"}
QUERIES = 10_000
COLOURS = {"RB": "C0", "POD": "C2", "BFGS, saddle": "C1", "DDROM": "C3", "fine FEM": "0.4"}

Curves = dict[str, np.ndarray]


def unseen(count: int) -> np.ndarray:
    """Return the midpoints of `count` equal parts of [0.1, 10]."""
    return np.linspace(0.1, 10, 2 * count + 1)[1::2]


def timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = perf_counter()
    return action(*arguments, **options), perf_counter() - start


def reduce(fom: Any, train: np.ndarray, values: np.ndarray, rank: int) -> dict[str, Any]:
    """Return the greedy model, its fit as in the paper, and its fit with our defaults."""
    rom = fx.greedy(fom, train, rank)
    return {
        "RB": rom,
        "BFGS, saddle": fx.l2_optimize(rom, train, values, **PAPERS_FIT),
        "DDROM": fx.l2_optimize(rom, train, values),
    }


def output_errors(models: Mapping[str, Any], mu: np.ndarray, y: np.ndarray) -> dict[str, Curves]:
    absolute = {label: np.abs(model.output(mu) - y)[:, 0] for label, model in models.items()}
    relative = {label: error / np.abs(y[:, 0]) for label, error in absolute.items()}
    return {"absolute error of y": absolute, "relative error of y": relative}


def field_errors(fom: Any, models: Mapping[str, Any], mu: np.ndarray) -> dict[str, Curves]:
    """Return the relative L² errors of state and control at each μ."""
    references = [fom.solve(point) for point in mu]
    errors: dict[str, Curves] = {}
    for name, symbol in FIELDS.items():
        exact = [getattr(solution, name) for solution in references]
        norms = l2_norms(exact[0].function_space, [w.x.array for w in exact])
        errors[f"relative error of {symbol}"] = curves = {}
        for label, model in models.items():
            pairs = zip(map(model.solve, mu), exact, strict=True)
            differences = [getattr(solution, name).x.array - w.x.array for solution, w in pairs]
            curves[label] = l2_norms(exact[0].function_space, differences) / norms
    return errors


def l2_norms(space: fem.FunctionSpace, arrays: Sequence[np.ndarray]) -> np.ndarray:
    w = fem.Function(space)
    square, local = fem.form(w * w * ufl.dx), []
    for array in arrays:
        w.x.array[:] = array
        local.append(fem.assemble_scalar(square))
    return np.sqrt(COMM.allreduce(np.array(local)))


def against_fem(problem: fx.ControlProblem, samples: int, stem: Path) -> None:
    """Section 5.1.1: RB, POD and the fit at rank 3, with plain FEM as the full model."""
    fom = fx.FullModel(problem)
    train, mu = fom.parameters.grid(samples), unseen(samples)
    models = reduce(fom, train, fom.output(train), rank=3)
    for_fields = {
        "RB": models["RB"],
        "POD": fx.pod(fom, train, rank=3),
        "DDROM": fx.fit_fields(models["RB"], fom, train),
    }
    fields = field_errors(fom, for_fields, mu)
    draw_errors(stem, mu, output_errors(models, mu, fom.output(mu)) | fields)
    rows = {title: [error.mean() for error in curves.values()] for title, curves in fields.items()}
    write_table(stem, "fields", list(for_fields), rows)


def against_gmsfem(
    problem: fx.ControlProblem, samples: int, ranks: Sequence[int], chosen: int, stem: Path
) -> None:
    """Sections 5.1.2 and 5.2: ranks, times and fields, with GMsFEM as the full model."""
    fom, basis_time = timed(fx.MultiscaleModel, problem, coarse=8, modes=8, enrich=0)
    train, mu = fom.parameters.grid(samples), unseen(samples)
    values, sample_time = timed(fom.output, train)
    (y, solve_time), fine = timed(fom.output, mu), fom.fine.output(mu)

    by_rank = {rank: reduce(fom, train, values, rank) for rank in sorted({*ranks, chosen})}
    rows = {
        str(rank): [np.abs(model.output(mu) / y - 1).mean() for model in models.values()]
        + [np.abs(models["DDROM"].output(mu) / fine - 1).mean()]
        for rank, models in by_rank.items()
    }
    models = by_rank[chosen]
    write_table(stem, "ranks", [*models, "DDROM against fine FEM"], rows)

    rom, greedy_time = timed(fx.greedy, fom, train, chosen)
    ddrom, fit_time = timed(fx.l2_optimize, rom, train, values)
    queries = fom.parameters.sample(QUERIES)
    offline = np.cumsum([basis_time, greedy_time, sample_time + fit_time])
    batches = [min(timed(model.output, queries)[1] for _ in range(5)) for model in (rom, ddrom)]
    online = np.array([solve_time / samples, *np.divide(batches, QUERIES)])
    times = {
        "offline": offline,
        "online, a query": online,
        "total": offline + QUERIES * online,
        "total, a query": offline / QUERIES + online,
    }
    write_table(stem, "seconds", ["FOM", "ROM", "DDROM"], times)

    for_fields = {"RB": rom, "DDROM": fx.fit_fields(rom, fom, train)}
    errors = output_errors(models | {"fine FEM": fom.fine}, mu, y)
    draw_errors(stem, mu, errors | field_errors(fom, for_fields, mu))
    shown = {"GMsFEM": fom} | for_fields
    draw_fields(stem, "mean", shown, mu)
    draw_fields(stem, "contours", shown, fom.parameters.centre)
    draw_fields(stem, "surfaces", shown, fom.parameters.centre)


def write_table(stem: Path, kind: str, columns: Sequence[str], rows: Mapping[str, Any]) -> None:
    """Print a table in Markdown, and keep it in a file."""
    lines = [[kind, *columns], ["---"] * (len(columns) + 1)]
    lines += [[label, *(f"{value:.2e}" for value in values)] for label, values in rows.items()]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    if COMM.rank == 0:
        Path(f"{stem}-{kind}.md").write_text(text)
        print(f"{stem.name}\n\n{text}", flush=True)


def save(figure: Figure, path: str | Path) -> None:
    if COMM.rank == 0:
        figure.savefig(path, dpi=90)


def draw_errors(stem: Path, mu: np.ndarray, panels: Mapping[str, Curves]) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    legend = {}
    for axes, (title, curves) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        for label, error in curves.items():
            (legend[label],) = axes.semilogy(mu, error, color=COLOURS[label])
        axes.set(title=title, xlabel="μ")
        axes.grid(alpha=0.3)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
    save(figure, f"{stem}-errors.png")


def mean_on_grid(functions: Sequence[fem.Function]) -> list[np.ndarray]:
    """Return x₁, x₂ and the functions' mean as square arrays, on every rank, for drawing."""
    space = functions[0].function_space
    mean = np.mean([w.x.array for w in functions], axis=0)
    local = np.column_stack([space.tabulate_dof_coordinates()[:, :2], mean])
    rows = np.vstack(COMM.allgather(local[: space.dofmap.index_map.size_local]))
    side = round(len(rows) ** 0.5)
    return list(rows[np.lexsort(rows[:, :2].round(9).T)].T.reshape(3, side, side))


def draw_fields(stem: Path, kind: str, models: Mapping[str, Any], mu: np.ndarray) -> None:
    """Draw each model's state and control, averaged over `mu`, on one colour scale a row."""
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    figure.suptitle(f"μ = {mu[0]:g}" if len(mu) == 1 else f"mean over {len(mu)} values of μ")
    panels = figure.subplots(2, 3, subplot_kw={"projection": "3d"} if kind == "surfaces" else {})
    solutions = [[model.solve(point) for point in mu] for model in models.values()]
    for row, (name, symbol) in zip(panels, FIELDS.items(), strict=True):
        grids = [mean_on_grid([getattr(one, name) for one in some]) for some in solutions]
        low, high = min(w.min() for *_, w in grids), max(w.max() for *_, w in grids)
        for axes, label, grid in zip(row, models, grids, strict=True):
            if kind == "surfaces":
                drawn = axes.plot_surface(*grid, cmap="viridis", vmin=low, vmax=high, aa=False)
                axes.set(zlim=(low, high), zticklabels=[])
            else:
                drawn = axes.contourf(*grid, MaxNLocator(16).tick_values(low, high))
                axes.set_aspect("equal")
            axes.set(title=f"{symbol}, {label}", xticks=(), yticks=())
        figure.colorbar(drawn, ax=row, shrink=0.85)
    save(figure, f"{stem}-{kind}.png")


def draw_coefficient(path: Path) -> None:
    figure = Figure(figsize=(4, 3.2), layout="constrained")
    axes = figure.subplots()
    kappa = np.loadtxt(diffusion.CHANNELS)
    image = axes.imshow(kappa, origin="lower", extent=(0, 1, 0, 1), norm=LogNorm())
    figure.colorbar(image, label="κ₁")
    save(figure, path)


def main(
    problems: Sequence[str],
    fem_cells: int,
    fine: int,
    samples: int,
    ranks: Sequence[int],
    out: Path,
) -> None:
    out.mkdir(parents=True, exist_ok=True)
    draw_coefficient(out / "kappa.png")
    for name in problems:
        problem, chosen = PROBLEMS[name]
        against_fem(problem(COMM, fem_cells), samples, out / f"{name}-fem")
        against_gmsfem(problem(COMM, fine), samples, ranks, chosen, out / f"{name}-gmsfem")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--fem-cells", type=int, default=64, help="cells a side for plain FEM")
    parser.add_argument("--fine", type=int, default=128, help="cells a side under GMsFEM")
    parser.add_argument("--samples", type=int, default=100, help="points to train and to test on")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--out", type=Path, default="results/demos/paper")
    main(**vars(parser.parse_args()))
