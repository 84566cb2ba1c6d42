"""The choice between FEM and GMsFEM, by the measurements in docs/performance.md."""

from __future__ import annotations

from fx_l2rom.distributed.subspaces import is_lagrange
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.workflow.job import Settings

_FEWEST_PARAMETERS = 4  # with fewer, the fine solutions lie in a small subspace and are cheap
_FEWEST_UNKNOWNS = 20_000  # twenty times the default coarse space


def is_multiscale_faster(problem: ControlProblem, settings: Settings) -> bool:
    """Tell whether GMsFEM suits the problem and pays for its basis.

    A reduction to a tolerance needs one fine factor and no fine solve, which no basis undercuts. A
    job of a given size samples its full model hundreds of times.
    """
    space, mesh = problem.state_space, problem.mesh
    is_suited = is_lagrange(space) and not space.ufl_element().discontinuous
    is_flat = mesh.topology.dim == mesh.geometry.dim == 2
    is_large = space.dofmap.index_map.size_global >= _FEWEST_UNKNOWNS
    is_sampled = settings.is_sized and len(problem.parameters) >= _FEWEST_PARAMETERS
    return is_suited and is_flat and is_large and is_sampled
