"""The generalised multiscale finite element model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import get_args

from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.inverse import Options
from fx_l2rom.models.checkpoint import Checkpoint
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.full import FullModel, fine_model
from fx_l2rom.models.model import Model
from fx_l2rom.models.reassembled import solver_in
from fx_l2rom.models.setup import Setup
from fx_l2rom.multiscale.construction import build_space
from fx_l2rom.multiscale.elements import UnsuitedError, require_suitable
from fx_l2rom.multiscale.grid import Grid
from fx_l2rom.multiscale.spectral import SnapshotSpace
from fx_l2rom.multiscale.storage import load_space, save_space
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.problem.statement import ControlProblem

_MAX_ROUNDS = 12


class MultiscaleModel(Model):
    """Solves the optimality system by GMsFEM. The control stays on the fine mesh.

    A factor that does not separate is assembled at each μ, and projected onto the one basis.

    Parameters
    ----------
    problem
        The problem to solve. Its state operator needs a diffusion or elasticity term.
    coarse
        The number of coarse cells along the longest side of the mesh's bounding box, or one
        number for each axis.
    modes
        The number of local eigenfunctions for each coarse node. Nodes get more where Dirichlet data
        are not zero, or where the parameters change the coefficient's shape.
    enrich
        Rounds of residual-driven enrichment, each of which adds two functions a node on average.
        With a `tolerance` it is the most that are made, by default 12.
    tolerance
        Enrich until the estimated relative error of state and adjoint, in the energy norm, is
        below this at parameters not yet trained on. A warning says if it was not met.
    snapshots
        The local space of the eigenproblems: all "fine" functions, "harmonic" ones, harmonic ones
        on an "oversampled" region, or responses to a "force".
    petsc_options, petsc_options_prefix
        For the coarse solves and for `fine`, as in `FullModel`.
    checkpoint
        A folder that keeps the basis, snapshots and outputs for a later run on any ranks.
    progress
        Called when the modes are done, and after each round.
    """

    def __init__(
        self,
        problem: ControlProblem,
        coarse: int | Sequence[int] = 8,
        modes: int = 8,
        *,
        enrich: int | None = None,
        tolerance: float | None = None,
        snapshots: SnapshotSpace = "fine",
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "fx_l2rom_",
        checkpoint: str | Path | None = None,
        progress: Callable[[], None] | None = None,
    ) -> None:
        rounds = enrich if enrich is not None else 0 if tolerance is None else _MAX_ROUNDS
        for name, value, least in (("modes", modes, 1), ("enrich", rounds, 0)):
            if not isinstance(value, Integral) or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {tolerance}")
        if snapshots not in get_args(SnapshotSpace):
            raise ValueError(
                f"snapshots must be one of {get_args(SnapshotSpace)}, not {snapshots!r}"
            )
        require_suitable(problem.state_space)
        grid = Grid.over(problem.mesh, coarse)
        setup = Setup.of(problem)
        if setup.operators.system.size == 0:
            raise UnsuitedError("the state has no unknowns to build a multiscale space from")

        folder = built = None
        if checkpoint is not None:
            settings = [grid.shape, int(modes), int(rounds), tolerance, snapshots]
            folder = Checkpoint.open(checkpoint, setup.operators, {"multiscale": settings})
            built = load_space(folder, setup)
        if built is None:
            built = build_space(
                setup,
                grid,
                modes=modes,
                snapshots=snapshots,
                rounds=rounds,
                tolerance=tolerance,
                tick=progress or (lambda: None),
            )
            if folder is not None:
                save_space(folder, built)
        self._built, self._options = built, (petsc_options or {}, petsc_options_prefix)
        solver = solver_in(setup, built.space, Choices.of("factor", *self._options))
        self._discretisation = Discretisation(setup, built.space, solver, folder)
        if tolerance is not None and built.estimate is not None and built.estimate > tolerance:
            warnings.warn(
                f"the tolerance {tolerance:g} was not met: the estimated error is "
                f"{built.estimate:.2g} after {rounds} rounds of enrichment",
                stacklevel=2,
            )

    @property
    def basis(self) -> PETSc.Mat:
        """The distributed sparse basis, with a row for each fine unknown and `dofs` columns."""
        return self._built.space.basis

    @property
    def spectra(self) -> Array:
        """The local eigenvalues, shape (neighbourhoods, modes); NaN where there are fewer."""
        return self._built.spectra

    @property
    def estimated_error(self) -> float | None:
        """The estimate that `tolerance` was compared with, or None without one."""
        return self._built.estimate

    @cached_property
    def fine(self) -> FullModel:
        """The model on the fine mesh, which shares this one's assembled terms."""
        return fine_model(self, *self._options)
