"""`fx-l2rom eval`: a saved model at the points of a table."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.cli import console
from fx_l2rom.io.field_export import BYTES_A_NUMBER, FieldExport, atomic_text
from fx_l2rom.io.table import read_table, write_table
from fx_l2rom.reduced.file import load
from fx_l2rom.reduced.model import FIELD_NAMES, ReducedModel
from fx_l2rom.uq.quantities import Quantities, warning_once

Array = NDArray[np.float64]


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = "Prints CSV with a header: the parameters, then the outputs."
    add = parser.add_argument
    add("model", metavar="MODEL.npz", help="a saved model")
    add(
        "points",
        metavar="POINTS.csv",
        nargs="?",
        help="a column for each parameter; others are ignored. A model without any needs none",
    )
    add("--cost", action="store_true", help="add the optimal cost")
    add("--gradient", action="store_true", help="add the outputs' derivatives")
    add("--field", choices=FIELD_NAMES, help="give this field at each point instead")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="write here instead of printing; a field as .csv, .npz, or .vtu or .xdmf for ParaView",
    )


def execute(args: argparse.Namespace) -> None:
    """Print or write the table, or the field."""
    _check(args)
    model = load(args.model)
    inputs = model.parameters.names
    if args.points is None and inputs:
        raise ValueError(f"give POINTS.csv, with a column for each of {', '.join(inputs)}")
    points = np.empty((1, 0)) if args.points is None else read_table(args.points).columns(inputs)
    if console.is_root():
        with warning_once():
            (_give_field if args.field else _give_table)(model, points, args)


def _check(args: argparse.Namespace) -> None:
    if args.field and (args.cost or args.gradient):
        raise ValueError("--cost and --gradient add to the table of outputs, not to a --field")
    if args.out is None:
        return
    if not args.field and args.out.suffix.lower() in BYTES_A_NUMBER.keys() - {".csv"}:
        raise ValueError(f"{args.out}: the table of outputs is CSV; this format needs --field")
    for source in filter(None, (args.model, args.points)):
        if args.out.exists() and args.out.samefile(source):
            raise ValueError(f"--out would replace {source}, which is being read")


def _give_field(model: ReducedModel, points: Array, args: argparse.Namespace) -> None:
    field = model._field(args.field)
    batch, control = model._query(points)[0], model.fields.get("control")
    export = FieldExport(args.field, field, model.parameters.names, batch, control)
    if args.out is None:
        export.write_table(sys.stdout)
    else:
        export.write(args.out)


def _give_table(model: ReducedModel, points: Array, args: argparse.Namespace) -> None:
    inputs, quantities = model.parameters.names, Quantities(model, args.cost)
    names, columns = [*inputs, *quantities.names], [points, quantities(points)]
    if args.gradient:
        names += [f"d({output})/d({name})" for output in model.names for name in inputs]
        gradients = model.gradient(points)
        columns.append(gradients.reshape(len(points), len(model.names) * len(inputs)))
    if args.out is None:
        write_table(sys.stdout, names, np.hstack(columns))
        return
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_text(args.out) as stream:
        write_table(stream, names, np.hstack(columns))
