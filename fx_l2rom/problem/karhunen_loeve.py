"""A truncated Karhunen–Loève expansion, as an affine random coefficient.

    Y(x, ξ) = Σ_j √λ_j φ_j(x) ξ_j,      ξ_j uniform or normal, with mean 0 and variance 1.

The covariance is a product over the axes of the mesh's bounding box, so (λ_j, φ_j) are products of
one-dimensional eigenpairs, which Nyström's method gives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import bounding_box
from fx_l2rom.parameters.distributions import Normal, Uniform

_KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda distance: np.exp(-np.abs(distance)),
    "gaussian": lambda distance: np.exp(-(distance**2) / 2),
}
_LAWS: dict[str, Uniform | Normal] = {"uniform": Uniform(-(3**0.5), 3**0.5), "normal": Normal(0, 1)}
_NODES = 600
_MAX_TERMS = 100


@dataclass(frozen=True, eq=False)
class KarhunenLoeve:
    """The expansion that `karhunen_loeve` returns.

    Attributes
    ----------
    modes
        The functions √λ_j φ_j.
    eigenvalues
        The λ_j, falling, shape (terms,).
    captured
        The share of the variance that these terms hold.
    """

    modes: tuple[fem.Function, ...]
    eigenvalues: Array
    captured: float

    def distributions(
        self, prefix: str = "xi", *, law: Literal["uniform", "normal"] = "uniform"
    ) -> dict[str, Uniform | Normal]:
        """Return the ξ_j by name, for ``Parameters(**expansion.distributions())``.

        The "normal" `law` makes Y a Gaussian field, and ``ufl.exp`` of it a log-normal one.
        """
        if law not in _LAWS:
            raise ValueError(f"law must be one of {tuple(_LAWS)}, not {law!r}")
        return {f"{prefix}{j + 1}": _LAWS[law] for j in range(len(self.modes))}

    def fluctuation(self, constants: Sequence[Any]) -> Any:
        """Return Y in UFL, for the parameters' `constants`."""
        if len(constants) != len(self.modes):
            raise ValueError(f"{len(constants)} constants do not match {len(self.modes)} terms")
        return sum(xi * mode for xi, mode in zip(constants, self.modes, strict=True))

    def coefficient(self, constants: Sequence[Any], mean: Any = 1.0) -> Any:
        """Return mean · (1 + Y) in UFL, having checked that 1 + Y > 0 at every dof for every ξ."""
        fluctuation = self.fluctuation(constants)
        lowest = np.ones_like(self.modes[0].x.array)
        for xi, mode in zip(constants, self.modes, strict=True):
            low, high = xi.theta(xi.parameters.bounds.T)
            lowest += np.minimum(low * mode.x.array, high * mode.x.array)
        worst = self.modes[0].function_space.mesh.comm.allreduce(
            lowest.min(initial=1.0), op=MPI.MIN
        )
        if worst <= 0:
            raise ValueError(
                f"the coefficient does not stay positive: it falls to {worst:.3g} times its mean. "
                f"Scale std by less than {1 / (1 - worst):.3g}, or take exp of the fluctuation."
            )
        return mean * (1 + fluctuation)


def karhunen_loeve(
    space: fem.FunctionSpace,
    *,
    terms: int,
    length: ArrayLike,
    std: float,
    kernel: Literal["exponential", "gaussian"] = "exponential",
) -> KarhunenLoeve:
    """Expand a random field of mean zero.

    Parameters
    ----------
    space
        A scalar space for the modes, such as DG0.
    terms
        The number of terms, and so of parameters.
    length
        The correlation length ℓ, one number or one for each axis.
    std
        The standard deviation before truncation.
    kernel
        The correlation at a distance r along an axis: exp(−r / ℓ) or exp(−r² / 2ℓ²).
    """
    low, high = bounding_box(space.mesh)
    if kernel not in _KERNELS:
        raise ValueError(f"kernel must be one of {tuple(_KERNELS)}, not {kernel!r}")
    if space.value_shape:
        raise ValueError("the space of a Karhunen–Loève expansion must be scalar")
    if not 1 <= terms <= _MAX_TERMS:
        raise ValueError(f"terms must lie between 1 and {_MAX_TERMS}, not {terms}")
    lengths = np.asarray(length, dtype=float)
    if lengths.shape not in ((), low.shape) or not (lengths > 0).all() or not 0 < std < np.inf:
        raise ValueError(f"std and length (one number or {len(low)}) must be positive")
    axes = [_eigenpairs(_KERNELS[kernel], relative, terms) for relative in lengths / (high - low)]
    shares = reduce(np.multiply.outer, [values for values, _ in axes])
    # Rounding makes equal products tie, and the stable sort then orders them by axis.
    best = np.argsort(-np.log(shares).round(9), axis=None, kind="stable")[:terms]
    unit = (space.tabulate_dof_coordinates()[:, : len(low)] - low) / (high - low)
    along = [shapes(unit[:, axis]) for axis, (_, shapes) in enumerate(axes)]
    modes = []
    for j, index in enumerate(zip(*np.unravel_index(best, shares.shape), strict=True)):
        mode = fem.Function(space, name=f"mode{j + 1}")
        factors = [values[:, i] for values, i in zip(along, index, strict=True)]
        mode.x.array[:] = std * np.sqrt(shares[index]) * np.prod(factors, axis=0)
        modes.append(mode)
    kept = shares.ravel()[best]
    return KarhunenLoeve(tuple(modes), std**2 * np.prod(high - low) * kept, float(kept.sum()))


def _eigenpairs(
    kernel: Callable[[Array], Array], length: float, count: int
) -> tuple[Array, CubicSpline]:
    """Solve on the unit interval by the midpoint rule; each function starts positive."""
    nodes = (np.arange(_NODES) + 0.5) / _NODES
    values, vectors = np.linalg.eigh(kernel((nodes[:, None] - nodes) / length) / _NODES)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    shapes = np.sqrt(_NODES) * vectors * np.sign(vectors[0])
    return np.maximum(values, 1e-30), CubicSpline(nodes, shapes)
