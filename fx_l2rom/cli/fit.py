"""`fx-l2rom fit`: a model from a table of samples alone."""

from __future__ import annotations

import argparse
import json
import math
import os
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

from fx_l2rom.cli import console, laws
from fx_l2rom.io.table import Table, read_table
from fx_l2rom.l2opt.fit import fit, uniform_parameters
from fx_l2rom.l2opt.samples import check_samples
from fx_l2rom.parameters.space import Parameters


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = "Prints the order and the relative L2 errors of the fit as JSON."
    add = parser.add_argument
    add("samples", metavar="SAMPLES.csv", help="a table with a header, one sample a row")
    add("--inputs", required=True, type=_names, metavar="A,B", help="the parameters' columns")
    add("--outputs", type=_names, metavar="Y,Z", help="the columns to fit (default: all others)")
    add("--weights", metavar="COLUMN", help="the column of the samples' weights")
    add("--order", type=int, metavar="N", help="the model's size (default: chosen by validation)")
    laws.add_option(parser, "uniform on the range of the samples")
    add("--out", required=True, type=Path, metavar="MODEL.npz", help="where to save the model")
    add("--force", action="store_true", help="replace an existing file")


def execute(args: argparse.Namespace) -> None:
    """Fit, save, and print a summary."""
    _check_destination(args.out, args.force)
    if args.out.exists() and args.out.samefile(args.samples):
        raise ValueError(f"--out {args.out} would replace the samples")
    table = read_table(args.samples)
    weighted = [] if args.weights is None else [args.weights]
    outputs = args.outputs or _other_columns(table, [*args.inputs, *weighted])
    names = [*args.inputs, *outputs, *weighted]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the column {repeated[0]!r} is named twice; each can have only one use")
    data = table.columns(names)
    if not len(data):
        raise ValueError(f"{table.path} has a header but no samples")
    points, stated = data[:, : len(args.inputs)], laws.chosen(args.distribution, tuple(args.inputs))
    weights = data[:, -1] if weighted else None
    parameters = Parameters(**{**uniform_parameters(points, args.inputs).distributions, **stated})
    with console.progress("fit") as tick:
        model = fit(
            points,
            data[:, len(args.inputs) : len(args.inputs) + len(outputs)],
            order=args.order,
            weights=weights,
            parameters=parameters,
            outputs=outputs,
            progress=tick,
        )
    strangers = check_samples(parameters, points, points, weights).strangers(parameters)
    assert model.fit is not None
    doubted = tuple(name for name in strangers if name not in stated)
    model = replace(model, fit=replace(model.fit, doubted=doubted))
    for name in strangers:
        warnings.warn(
            f"the samples of {name} plainly do not follow {model.parameters.distributions[name]}, "
            "or not independently; `uq` will assume that, unless --distribution says otherwise",
            stacklevel=1,
        )
    if not console.is_root():
        return
    # Another job may have taken the name while this one was fitting.
    _check_destination(args.out, args.force)
    model.save(args.out)
    summary = {"inputs": args.inputs, "outputs": outputs, "order": model.order}
    for key in (
        "training_error",
        "validation_error",
        "spread_error",
        "validation",
        "invertibility",
        "reason",
    ):
        value = getattr(model.fit, key)
        summary[key] = None if isinstance(value, float) and not math.isfinite(value) else value
    console.result(json.dumps(summary, indent=2))


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"expected names separated by commas, not {text!r}")
    return names


def _other_columns(table: Table, taken: list[str]) -> list[str]:
    table.columns(taken)  # names a column that is missing
    respelled = {name.casefold() for name in taken if name not in table.names}
    others = [
        name for name in table.names if name not in taken and name.casefold() not in respelled
    ]
    if not others:
        raise ValueError(f"{table.path} has no column left to fit beside {', '.join(taken)}")
    try:
        table.columns(others)
    except ValueError as error:
        raise ValueError(f"{error}. To fit only some columns, name them with --outputs") from error
    return others


def _check_destination(path: Path, force: bool) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"--out {path} is not a regular file; give a name such as model.npz")
    if path.exists() and not force:
        raise ValueError(f"{path} exists; pass --force to replace it")
    try:
        tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from error
