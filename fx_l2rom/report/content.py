"""What a report shows, as plain data that need neither a mesh nor Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.record import FitRecord

Array = NDArray[np.float64]

SIDES = {"low": "at the lower bound", "high": "at the upper bound", "zero": "switched off"}


@dataclass(frozen=True)
class Plane:
    """A view along a coordinate axis."""

    axes: tuple[int, int]  # the horizontal and the vertical one
    extent: tuple[float, float, float, float]  # left, right, bottom, top
    level: float | None  # the third coordinate, if the plane cuts through a solid


@dataclass(frozen=True, eq=False)
class Picture:
    """A field as one image (rows, columns) for each plane; row 0 is lowest, and NaN is empty."""

    images: tuple[Array, ...]
    is_vector: bool = False  # the images show its length
    is_nodal: bool = False  # a pixel is the mean of the nodes in or behind it, so most are empty


@dataclass(frozen=True, eq=False)
class Findings:
    """The results of one run."""

    summary: Mapping[str, Any]  # the content of report.json
    statement: Mapping[str, str]  # the problem in words, by heading
    planes: tuple[Plane, ...]
    coefficient: Picture
    fields: Mapping[str, tuple[Picture, Picture]]  # the mean and the standard deviation, by name
    field_samples: int
    spectra: Array | None  # (neighbourhoods, modes), or None for plain FEM
    model: ReducedModel  # the saved one
    uncorrected: FitRecord | None  # the first fit, if a correction followed it
    test_points: Array
    errors: Mapping[str, Array]  # as in the summary, at each of the first few `test_points`
    numbers: Mapping[str, Array] = field(default_factory=dict)  # columns, for a control of numbers
    active: Mapping[str, Picture] = field(default_factory=dict)  # how often a limit holds, by title

    @property
    def reference(self) -> str:
        """The name of the full model that was projected."""
        return "GMsFEM" if self.summary["bounds"]["against"] == "GMsFEM" else "fine FEM"


@dataclass(frozen=True, eq=False)
class Contest:
    """One control for all μ, against two others. The keys are "robust", "median" and "optimal"."""

    summary: Mapping[str, Any]  # the content of report.json
    statement: Mapping[str, str]
    parameters: Parameters
    planes: tuple[Plane, ...]
    coefficient: Picture
    costs: Mapping[str, Array]  # at the fresh samples
    pictures: Mapping[str, Mapping[str, Picture]]  # of the first two controls, field by field
    numbers: Mapping[str, Array]  # in place of those, for a control of a few numbers


Scene = Findings | Contest
"""What maps are drawn on: `planes`, and the `coefficient` that shows where the domain is."""


def affordable_samples(model: ReducedModel, *, seconds: float, least: int, most: int) -> int:
    """Return the power of 2 of solves that take about `seconds`.

    The time is guessed from the model's order, so that a report does not depend on the clock.
    """
    count = seconds / (1e-6 * (2 + model.order**2 / 70))
    return int(np.clip(2 ** np.floor(np.log2(count)), least, most))
