"""Reduced models for PDE-constrained optimal control under uncertainty, on FEniCSx.

Importing the package loads neither MPI nor DOLFINx. Names that need them are resolved on first use.
"""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING

from fx_l2rom import uq
from fx_l2rom.parameters.distributions import (
    LogNormal,
    LogUniform,
    Normal,
    TruncatedNormal,
    Uniform,
)
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.reduced.file import load
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "ControlProblem",
    "FullModel",
    "LogNormal",
    "LogUniform",
    "MultiscaleModel",
    "Normal",
    "Parameters",
    "ReducedModel",
    "Solution",
    "Theta",
    "TruncatedNormal",
    "Uniform",
    "by_tag",
    "dirichlet",
    "fit",
    "fit_fields",
    "greedy",
    "karhunen_loeve",
    "l2_optimize",
    "load",
    "pod",
    "read_field",
    "read_mesh",
    "reduce",
    "robust_control",
    "uq",
    "write_solution",
]

_FIT_MODULES = {"fit": "l2opt.fit", "l2_optimize": "l2opt.optimize"}
_FEM_MODULES = {
    "ControlProblem": "problem.statement",
    "FullModel": "models.full",
    "MultiscaleModel": "multiscale.model",
    "by_tag": "fem_io.fields",
    "dirichlet": "problem.boundary",
    "fit_fields": "projection.field_fit",
    "greedy": "projection.greedy",
    "karhunen_loeve": "problem.karhunen_loeve",
    "pod": "projection.pod",
    "read_field": "fem_io.fields",
    "read_mesh": "fem_io.meshes",
    "reduce": "workflow.reduce",
    "robust_control": "robust.design",
    "write_solution": "fem_io.paraview",
}
_FEM_PACKAGES = ("mpi4py", "petsc4py", "slepc4py", "dolfinx", "ufl", "basix")


def _require_fem(purpose: str) -> None:
    """Raise an ImportError that says what to install, unless FEniCSx is there."""
    missing = [name for name in _FEM_PACKAGES if _find_spec(name) is None]
    if missing:
        raise ImportError(
            f"{purpose} needs FEniCSx, and this Python lacks {', '.join(missing)}. Install it with "
            "`pip install 'fx_l2rom[fem]'` (Python 3.12 or newer, Linux x86-64), or use an "
            "environment that has DOLFINx, petsc4py and slepc4py."
        )
    # MPI must be initialised before DOLFINx is loaded.
    _import_module("mpi4py.MPI")


if TYPE_CHECKING:
    from fx_l2rom.fem_io.fields import by_tag, read_field
    from fx_l2rom.fem_io.meshes import read_mesh
    from fx_l2rom.fem_io.paraview import write_solution
    from fx_l2rom.l2opt.fit import fit
    from fx_l2rom.l2opt.optimize import l2_optimize
    from fx_l2rom.models.full import FullModel
    from fx_l2rom.multiscale.model import MultiscaleModel
    from fx_l2rom.problem.boundary import dirichlet
    from fx_l2rom.problem.karhunen_loeve import karhunen_loeve
    from fx_l2rom.problem.statement import ControlProblem
    from fx_l2rom.projection.field_fit import fit_fields
    from fx_l2rom.projection.greedy import greedy
    from fx_l2rom.projection.pod import pod
    from fx_l2rom.robust.design import robust_control
    from fx_l2rom.workflow.reduce import reduce
else:

    def __getattr__(name: str) -> object:
        if name in _FEM_MODULES:
            _require_fem(f"fx_l2rom.{name}")
        module = _FEM_MODULES.get(name) or _FIT_MODULES.get(name)
        if module is None:
            raise AttributeError(f"module 'fx_l2rom' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"fx_l2rom.{module}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

    # `import *`, help() and inspect fetch every listed name, which must work without FEniCS.
    if _find_spec("dolfinx") is None:
        __all__ = [name for name in __all__ if name not in _FEM_MODULES]
