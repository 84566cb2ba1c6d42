"""What the user and the defaults say of a solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, get_args

from petsc4py import PETSc

from fx_l2rom.distributed.dofs import Dofs
from fx_l2rom.distributed.inverse import (
    CHOLESKY,
    LU,
    MULTIGRID_CYCLE,
    SKEW_SMOOTHER,
    Inverse,
    Options,
    effective_options,
)
from fx_l2rom.distributed.multigrid import describe_nodes
from fx_l2rom.optimality.system import Structure

Method = Literal["factor", "multigrid", "direct"]

# Four and ten times what well-suited problems take; beyond that the next method is quicker.
_MOST_ITERATIONS = {"factor": 60, "multigrid": 300}
_USERS_ITERATIONS = 2000
_SOLVER_KEYS = ("ksp_", "pc_", "mat_", "inner_", "sub_", "mg_", "fieldsplit_")


@dataclass(frozen=True, eq=False)
class Choices:
    """A method, and the user's PETSc options with the global ones under `prefix`."""

    method: Method
    options: Options
    prefix: str
    nodes: Dofs | None  # the unknowns' places, which multigrid needs

    @classmethod
    def of(
        cls, method: Method, options: Options, prefix: str, nodes: Dofs | None = None
    ) -> Choices:
        if method not in get_args(Method):
            raise ValueError(f"solver must be one of {get_args(Method)}, not {method!r}")
        # The prefix also covers the options of eigenproblems and norms.
        merged = effective_options(options, prefix).items()
        own = {key: v for key, v in merged if key in options or key.startswith(_SOLVER_KEYS)}
        return cls("direct" if "pc_type" in own else method, own, prefix, nodes)

    def plain_direct(self) -> Choices:
        """Return the choices for a factor of the whole system that the user has not described."""
        return replace(self, method="direct", options={})

    @property
    def is_exact(self) -> bool:
        """Tell whether the inner solver is known to be an exact factor."""
        return self.method == "factor" and not self.options

    @property
    def is_plain_multigrid(self) -> bool:
        """Tell whether it is known to be one cycle of multigrid, as set here."""
        return self.method == "multigrid" and not self.options

    @property
    def most_iterations(self) -> int:
        return _USERS_ITERATIONS if self.options else _MOST_ITERATIONS[self.method]

    def inner_inverse(
        self, matrix: PETSc.Mat, structure: Structure, multigrid: Options = MULTIGRID_CYCLE
    ) -> Inverse:
        """Return the solver for a matrix of the state's size."""
        defaults = {**(CHOLESKY if structure.is_symmetric else LU), **structure.ordering}
        if self.method == "multigrid" and self.nodes is not None:
            defaults = {**multigrid, **({} if structure.is_symmetric else SKEW_SMOOTHER)}
            describe_nodes(matrix, self.nodes)
        inner = {
            k.removeprefix("inner_"): v for k, v in self.options.items() if k.startswith("inner_")
        }
        return Inverse(matrix, {**defaults, **inner}, self.prefix + "inner_")
