"""`fx-l2rom solve`: one full-order solve."""

from __future__ import annotations

import argparse
import json
import warnings

from fx_l2rom.cli import console, options


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = "Prints y, the outputs, the cost, L2 norms, dofs and the model used, as JSON."
    parser.add_argument(
        "--mu",
        default=[],
        type=_numbers,
        metavar="X[,Y...]",
        help="the parameters, if there are any; write --mu=-1,2 if the first is negative",
    )
    options.add_problem_options(parser)


def execute(args: argparse.Namespace) -> None:
    """Solve, and print the result."""
    from mpi4py import MPI

    from fx_l2rom.cli.problems import build_model, build_problem
    from fx_l2rom.models.summary import summarise

    problem = build_problem(args, MPI.COMM_WORLD)
    parameters = problem.parameters
    if len(args.mu) != len(parameters):
        names = ", ".join(parameters.names) or "none"
        raise ValueError(f"--mu has {len(args.mu)} values, but the parameters are {names}")
    (point,), _ = parameters.batch([args.mu])
    for (name, law), value in zip(parameters.distributions.items(), point, strict=True):
        if not law.low <= value <= law.high:
            warnings.warn(
                f"{name} = {value:g} lies outside its range [{law.low:g}, {law.high:g}]",
                stacklevel=1,
            )
    # One solve never pays for a multiscale basis.
    wanted = options.multiscale(args)
    summary = summarise(build_model(problem, wanted), point)
    console.result(json.dumps({**summary, "model": wanted.name}, indent=2))


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers separated by commas, not {text!r}"
        ) from None
