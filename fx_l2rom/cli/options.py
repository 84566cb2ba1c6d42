"""The options that `run`, `robust` and `solve` share. Declaring them needs no FEniCS."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BUILT_IN = ("diffusion", "advection-diffusion")
FINE = 128
COARSE, MODES, ENRICH = 8, 8, 2


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    """Declare the problem, its coefficient and its discretisation."""
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        help=f"{' or '.join(BUILT_IN)}, or a .py file that defines problem(comm)",
    )
    add = parser.add_argument_group("cost of a built-in problem").add_argument
    add("--beta", type=positive, metavar="B", help="the weight of the control (default: 1e-3)")
    add(
        "--bounds",
        type=_bounds,
        metavar="LOW,HIGH",
        help="on the control; either may be empty, and a negative one needs --bounds=-1,1",
    )
    add = parser.add_argument_group("coefficient").add_argument
    add(
        "--kappa",
        metavar="FILE",
        help="text, NumPy, MATLAB, HDF5, Eclipse, ESRI, GSLIB, VTK or an image",
    )
    add(
        "--shape", type=_shape, metavar="NY,NX", help="its shape, or NZ,NY,NX, if the file lacks it"
    )
    add("--key", metavar="NAME", help="its variable or keyword, if the file holds several")
    add("--layer", type=at_least(0), metavar="K", help="its layer, from 0, if it is 3D")
    add(
        "--fill",
        type=positive,
        metavar="X",
        help="the value of its inactive, NODATA and zero cells",
    )
    add = parser.add_argument_group("discretisation").add_argument
    add("--fine", type=at_least(1), metavar="N", help=f"fine cells a side (default: {FINE})")
    add(
        "--coarse",
        type=at_least(0),
        metavar="N",
        help=f"coarse cells a side; 0 is plain FEM (default: {COARSE} for a built-in problem or "
        "with an option of GMsFEM, and otherwise whichever model is faster)",
    )
    add(
        "--modes",
        type=at_least(1),
        metavar="L",
        help=f"local modes for each coarse node (default: {MODES})",
    )
    add(
        "--enrich",
        type=at_least(0),
        metavar="ROUNDS",
        help=f"rounds of residual-driven enrichment (default: {ENRICH})",
    )
    add(
        "--snapshots",
        choices=("fine", "harmonic", "oversampled", "force"),
        help="the space of the local modes (default: fine)",
    )


def add_output_options(parser: argparse.ArgumentParser, result: str) -> Callable[..., Any]:
    """Declare the folder for the file `result` and its report; return the way to declare more."""
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help=f"the folder for {result}, report.json, report.html and figures",
    )
    add("--no-report", action="store_true", help="skip report.html and the figures")
    add("--force", action="store_true", help="replace an existing result")
    return add


@dataclass(frozen=True)
class Multiscale:
    """The settings of GMsFEM; no `coarse` cells means plain FEM."""

    coarse: int
    modes: int
    enrich: int
    snapshots: Any

    @property
    def name(self) -> str:
        return "GMsFEM" if self.coarse else "FEM"


def multiscale(
    args: argparse.Namespace, *, is_faster: bool = False, suits_built_in: bool = True
) -> Multiscale:
    """Return what the options ask for. If they leave it open, take GMsFEM if it `is_faster`."""
    if args.coarse == 0 and args.enrich:
        raise ValueError("--enrich needs a multiscale model, but --coarse 0 asks for plain FEM")
    coarse = args.coarse
    if coarse is None:
        own = (args.modes, args.enrich, args.snapshots, getattr(args, "correct", 0) or None)
        is_asked = (suits_built_in and args.problem in BUILT_IN) or any(
            option is not None for option in own
        )
        coarse = COARSE if is_asked or is_faster else 0
    enrich = 0 if coarse == 0 else ENRICH if args.enrich is None else args.enrich
    return Multiscale(coarse, args.modes or MODES, enrich, args.snapshots or "fine")


def at_least(least: int, most: int = 10**6) -> Callable[[str], int]:
    """Return an argument type for whole numbers in a range."""

    def integer(text: str) -> int:
        if not least <= (value := int(text)) <= most:
            raise argparse.ArgumentTypeError(f"must lie between {least} and {most}, not {value}")
        return value

    return integer


def positive(text: str) -> float:
    """The argument type of a positive, finite number."""
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text}")
    return value


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(part) if part.strip() else None for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW,HIGH, not {text!r}") from None
    return low, high


def _shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d{1,12}([,x]\d{1,12}){1,2}", text := text.replace(" ", "").lower()):
        raise argparse.ArgumentTypeError(f"expected NY,NX or NZ,NY,NX, not {text!r}")
    return tuple(map(int, re.split("[,x]", text)))
