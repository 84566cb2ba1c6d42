"""The splitter that assembly uses."""

from __future__ import annotations

from functools import cache, partial

from dolfinx.mesh import Mesh

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.problem.interpolation import interpolate
from fx_l2rom.problem.separation import Splitter


def checked_splitter(mesh: Mesh, parameters: Parameters, tolerance: float | None) -> Splitter:
    """Return a splitter that interpolates to `tolerance`, if there is one."""
    if tolerance is None:
        return Splitter(parameters)
    settings = {"mesh": mesh, "parameters": parameters, "tolerance": tolerance}
    return Splitter(parameters, cache(partial(interpolate, **settings)))
