"""`fx-l2rom robust`: one control for all values of the parameters, and its report."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fx_l2rom.cli import console, options
from fx_l2rom.cli.folder import Folder
from fx_l2rom.io.table import read_table
from fx_l2rom.parameters.space import Array, Parameters

if TYPE_CHECKING:
    from fx_l2rom.workflow.comparison import Comparison

_WEIGHT = "weight"


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    options.add_problem_options(parser)
    group = parser.add_argument_group("what is minimised")
    group.add_argument(
        "--cvar",
        type=_level,
        metavar="LEVEL",
        help="the mean of the worst 1 − LEVEL of the costs (default: the mean of all)",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--samples", type=options.at_least(1), metavar="N", help="Sobol points (default: 1024)")
    add(
        "--points",
        metavar="FILE",
        help=f"a table with a column for each parameter, and perhaps one called {_WEIGHT}",
    )
    group.add_argument(
        "--tolerance",
        type=options.positive,
        default=1e-4,
        metavar="TOL",
        help="of the control's relative error (default: 1e-4)",
    )
    add = options.add_output_options(parser, "control.xdmf")
    add(
        "--fresh",
        type=options.at_least(2),
        metavar="N",
        help="new samples on which controls are compared (default: 256, or 64 on a large mesh)",
    )


def execute(args: argparse.Namespace) -> None:
    """Find the control, compare it with others, and move the files into the folder."""
    from mpi4py import MPI

    from fx_l2rom.cli import results
    from fx_l2rom.cli.problems import build_model, build_problem
    from fx_l2rom.distributed.parallel import on_root
    from fx_l2rom.fem_io.paraview import write_any
    from fx_l2rom.robust.design import robust_control
    from fx_l2rom.workflow.comparison import compare, contest

    comm, folder, start = MPI.COMM_WORLD, Folder(args.out), time.perf_counter()
    on_root(comm, lambda: folder.prepare(force=args.force))
    problem = build_problem(args, comm)
    points, weights = on_root(comm, lambda: _samples(args, problem.parameters))
    # The optimum is the fine mesh's, and a few dozen solves never pay for a multiscale basis.
    wanted = options.multiscale(args, suits_built_in=False)
    model = build_model(problem, wanted)
    with console.progress("fine solves") as tick:
        design = robust_control(model, points, weights, args.cvar, args.tolerance, progress=tick)
    found = time.perf_counter()
    with console.progress("fresh samples") as tick:
        comparison = compare(design, args.fresh, tick)

    report = _summary(comparison)
    report["settings"] = results.settings(args, wanted) | {
        "cvar": args.cvar,
        "samples": len(design.points),
        "points": args.points,
        "tolerance": args.tolerance,
        "ranks": comm.size,
    }
    report["tolerance"] = {"value": args.tolerance, "met": bool(design.error <= args.tolerance)}
    report["timings"] = {"control": found - start, "comparison": time.perf_counter() - found}
    report["versions"], report["figures"] = results.versions(), []
    on_root(comm, folder.staging.mkdir)
    fine = getattr(model, "fine", model)
    name = write_any(
        folder.staging / "control", fine.simulate(problem.parameters.centre, design.control)
    )
    if not args.no_report:
        shown = contest(comparison, report)
        report["figures"] = on_root(comm, lambda: _drawn(shown, folder.staging))
    report["timings"]["total"] = time.perf_counter() - start
    on_root(comm, lambda: folder.publish(report, force=args.force))
    console.result(_table(report))
    console.result(
        f"Wrote {args.out}, with {name} for ParaView, in {report['timings']['total']:.1f} s."
    )


def _samples(args: argparse.Namespace, parameters: Parameters) -> tuple[Array | None, Array | None]:
    if args.points is None:
        return parameters.sobol(args.samples) if args.samples else None, None
    table = read_table(args.points)
    names = {name.casefold() for name in table.names} - {
        name.casefold() for name in parameters.names
    }
    weights = next(
        (table.columns([name])[:, 0] for name in (_WEIGHT, f"{_WEIGHT}s") if name in names), None
    )
    if weights is None and names:
        console.note(f"{args.points}: the points count equally, as no column is called {_WEIGHT}")
    return table.columns(parameters.names), weights


def _summary(comparison: Comparison) -> dict[str, Any]:
    design = comparison.design
    return {
        "value": design.value,
        "control_norm": comparison.control_norm,
        "error": design.error,
        "fine_solves": design.solves,
        "fresh_samples": len(comparison.points),
        "fresh": comparison.statistics(),
    }


def _drawn(shown: Any, folder: Path) -> list[str]:
    # Only this rank pays for loading Matplotlib.
    from fx_l2rom.report.contest import write_contest

    return write_contest(shown, folder)


def _table(report: dict[str, Any]) -> str:
    fresh, level = report["fresh"], report["fresh"]["robust"]["cvar_level"]
    labels = {
        "robust": "the robust control",
        "median": "that of the median μ",
        "optimal": "the optimum for each μ",
    }
    heading = f"cost at {report['fresh_samples']} fresh samples"
    lines = [
        f"value {report['value']:.9g}, from {report['settings']['samples']:,} samples and "
        f"{report['fine_solves']:,} fine solves",
        "",
        f"{heading:<28}{'mean':>12}{f'{100 * level:g} % CVaR':>14}{'worst':>12}",
    ]
    lines += [
        f"{label:<28}{fresh[name]['mean']:>12.4e}{fresh[name]['cvar']:>14.4e}{fresh[name]['worst']:>12.4e}"
        for name, label in labels.items()
    ]
    return "\n".join(lines)


def _level(text: str) -> float:
    if not 0 <= (value := float(text)) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 0 and below 1, not {text}")
    return value
