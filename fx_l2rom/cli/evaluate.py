"""`fx-l2rom eval`: a saved model at the points of a table."""

from __future__ import annotations

import argparse
import sys

import numpy as np

from fx_l2rom.cli import console
from fx_l2rom.io.table import read_table, write_table
from fx_l2rom.reduced.file import load
from fx_l2rom.uq.quantities import Quantities, warning_once


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = "Prints CSV with a header: the parameters, then the outputs."
    parser.add_argument("model", metavar="MODEL.npz", help="a saved model")
    parser.add_argument(
        "points", metavar="POINTS.csv", help="a column for each parameter; others are ignored"
    )
    parser.add_argument("--cost", action="store_true", help="add the optimal cost")
    parser.add_argument("--gradient", action="store_true", help="add the outputs' derivatives")


def execute(args: argparse.Namespace) -> None:
    """Print the table."""
    model = load(args.model)
    inputs = model.parameters.names
    points = read_table(args.points).columns(inputs)
    quantities = Quantities(model, args.cost)
    names = [*inputs, *quantities.names]
    with warning_once():
        columns = [points, quantities(points)]
        if args.gradient:
            names += [f"d({output})/d({name})" for output in model.names for name in inputs]
            gradients = model.gradient(points)
            columns.append(gradients.reshape(len(points), len(model.names) * len(inputs)))
    if console.is_root():
        write_table(sys.stdout, names, np.hstack(columns))
