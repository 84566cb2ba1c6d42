"""`fx-l2rom uq`: statistics of a saved model."""

from __future__ import annotations

import argparse
import json
import math
import sys
from typing import Any, cast

import numpy as np

from fx_l2rom import uq
from fx_l2rom.cli import console, laws
from fx_l2rom.io.table import write_table
from fx_l2rom.reduced.field import StoredSpace
from fx_l2rom.reduced.file import load
from fx_l2rom.reduced.model import FIELD_NAMES, ReducedModel
from fx_l2rom.uq.quantities import warning_once
from fx_l2rom.uq.sensitivity import LEAST_SAMPLES


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = (
        "Prints JSON: each statistic, its standard error of sampling, and a fit's own error."
    )
    add = parser.add_argument
    add("model", metavar="MODEL.npz", help="a saved model")
    add("--samples", type=int, default=2**14, metavar="N", help="rounded up to 2^k (%(default)s)")
    add("--seed", type=int, default=0, help="seed of the sample (%(default)s)")
    add(
        "--quantiles",
        type=_levels,
        default="0.05,0.5,0.95",
        metavar="P,Q",
        help="levels of the quantiles (%(default)s)",
    )
    add(
        "--cvar",
        type=_levels,
        default="0.95",
        metavar="P,Q",
        help="levels of the conditional value at risk of the upper tail (%(default)s)",
    )
    add(
        "--threshold",
        type=_threshold,
        action="append",
        default=[],
        metavar="[NAME=]X",
        help="add the probability that each output, or the named one, exceeds X; may be repeated. "
        "Write a negative X as --threshold=-1e-3",
    )
    laws.add_option(parser, "the model's")
    add("--no-sobol", action="store_true", help="leave out the Sobol indices")
    add(
        "--field",
        choices=FIELD_NAMES,
        help="print instead, as CSV, the pointwise statistics of a field saved with the model",
    )


def execute(args: argparse.Namespace) -> None:
    """Print the statistics."""
    model = load(args.model)
    if args.distribution:
        model = model.with_distributions(**laws.chosen(args.distribution, model.parameters.names))
    if args.field:
        _print_field(model, args)
        return
    with warning_once():
        sample = uq.propagate(model, samples=args.samples, seed=args.seed)
        outputs = _statistics(sample, args)
        if not args.no_sobol and model.parameters.covariance is None:
            _add_sobol(outputs, model, args)
    summary = {
        "parameters": {name: str(each) for name, each in model.parameters.distributions.items()},
        "samples": len(sample.points),
        "seed": args.seed,
        "outputs": outputs,
    }
    console.result(json.dumps(summary, indent=2, allow_nan=False))


def _statistics(sample: uq.OutputSample, args: argparse.Namespace) -> dict[str, dict[str, Any]]:
    for name, _ in args.threshold:
        if name not in (None, *sample.names):
            raise ValueError(f"--threshold names {name!r}, but the outputs are {sample.names}")
    mean, std = sample.mean(), sample.std()
    quantiles = {level: sample.quantile(level) for level in args.quantiles}
    risks = {level: sample.cvar(level) for level in args.cvar}
    exceedances = [(name, value, sample.exceedance(value)) for name, value in args.threshold]
    return {
        name: {
            "mean": _entry(mean, i),
            "std": _entry(std, i),
            "quantiles": {level: _entry(each, i) for level, each in quantiles.items()},
            "cvar": {level: _entry(each, i) for level, each in risks.items()},
            "exceedance": {x: _entry(each, i) for of, x, each in exceedances if of in (None, name)},
        }
        for i, name in enumerate(sample.names)
    }


def _add_sobol(outputs: dict[str, Any], model: ReducedModel, args: argparse.Namespace) -> None:
    indices = uq.sobol_indices(model, samples=max(args.samples, LEAST_SAMPLES), seed=args.seed)
    for i, output in enumerate(indices.names):
        outputs[output]["sobol"] = {
            kind: {name: _entry(each, i, j) for j, name in enumerate(model.parameters.names)}
            for kind, each in (("first_order", indices.first_order), ("total", indices.total))
        }


def _entry(estimate: uq.Estimate, *index: int) -> dict[str, float]:
    entry = {"value": float(estimate.value[index]), "error": float(estimate.error[index])}
    if estimate.fit_error is not None and math.isfinite(estimate.fit_error[index]):
        entry["fit_error"] = float(estimate.fit_error[index])
    return entry


def _print_field(model: ReducedModel, args: argparse.Namespace) -> None:
    statistics = uq.field_statistics(model, args.field, samples=args.samples, seed=args.seed)
    space = cast(StoredSpace, model.fields[args.field].space)
    suffixes = [f"_{i}" for i in range(space.block_size)] if space.block_size > 1 else [""]
    names = [*"xyz"[: space.coordinates.shape[1]]]
    places = (
        [space.coordinates] if space.components is None else [space.coordinates, space.components]
    )
    names += ["component"] * (space.components is not None)
    fields = {
        name: getattr(statistics, name) for name in ("mean", "std", "mean_error", "std_error")
    }
    fields |= {f"share_{side}": share for side, share in (statistics.active or {}).items()}
    names += [name + suffix for name in fields for suffix in suffixes]
    if console.is_root():
        columns = np.column_stack([*places, *fields.values()])
        write_table(sys.stdout, names, columns)


def _levels(text: str) -> list[float]:
    levels = [_number(part) for part in text.split(",") if part.strip()]
    if not all(0 < level < 1 for level in levels):
        raise argparse.ArgumentTypeError(f"levels must lie strictly between 0 and 1, not {text}")
    return levels


def _threshold(text: str) -> tuple[str | None, float]:
    name, _, value = text.rpartition("=")
    return name.strip() or None, _number(value)


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
