"""The pole–residue form of a system whose matrix is affine in one scalar function s(μ).

Map the range of s to t in [−1, 1], so that A = A₀ + t U Vᵀ. By Woodbury's identity,

    A⁻¹ = A₀⁻¹ − t A₀⁻¹U (I + t M)⁻¹ VᵀA₀⁻¹,      M = VᵀA₀⁻¹U,

which leaves out the poles at infinity of a singular μ-term. Saddle systems have nearly double
poles, whose separate residues would cancel. So M is split into real blocks m I + N of size 1 or
2, with N² = δ I, and each block is inverted whole:

    (I + t (m I + N))⁻¹ = (u I − t N) / q,      u = 1 + t m,      q = u² − t² δ.

Then y = R(μ) φ(t), where φ lists 1, each t u / q and each t² / q, and R is affine in the products
of the θ of B and C, and in those of D.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.theta import ONE, Theta, on_floats
from fx_l2rom.reduced.affine import Affine, chunks
from fx_l2rom.reduced.blocks import block_diagonalize
from fx_l2rom.reduced.solver import equilibrate
from fx_l2rom.reduced.system import System

Array = NDArray[np.float64]

# The largest difference from the direct solve, relative to the size of the output nearby.
_TOLERANCE = 1e-11
# Poles nearer than this to the range of t could hide between the points of the check.
_POLE_DISTANCE = 1e-3
_EDGE = 1 + 1e-12
_MAX_ORDER = 300
_MAX_RESIDUES = 2**22


@dataclass(frozen=True, eq=False)
class PoleResidueForm:
    """y = R(μ) φ(t(μ)); points whose t is outside `trusted` go to the direct solve of `system`."""

    system: System
    variable: Theta  # t
    means: Array  # m, shape (blocks,)
    spreads: Array  # δ, shape (blocks,)
    residues: Affine  # R, terms (Q, outputs, 1 + 2 blocks)
    trusted: tuple[float, float] = (-_EDGE, _EDGE)

    def outputs(self, points: Array) -> Array:
        """Return y at `points` (k, d), shape (k, m)."""
        count, size, width = self.residues.terms.shape
        low, high = self.trusted
        outputs = np.empty((len(points), size))
        for chunk in chunks(len(points), 2 * width + count * size):
            batch = points[chunk]
            t = self.variable(batch)
            with np.errstate(all="ignore"):
                terms = self.residues.terms.reshape(-1, width) @ self._fractions(t)
                thetas = self.residues.coefficients(batch).T
                values = np.einsum("qmk,qk->km", terms.reshape(count, size, len(t)), thetas)
            if not (low <= t.min() and t.max() <= high and np.isfinite(values).all()):
                direct = ~((low <= t) & (t <= high) & np.isfinite(values).all(axis=1))
                values[direct] = self.system.outputs(batch[direct])
            outputs[chunk] = values
        return outputs

    @cached_property
    def output(self) -> Callable[[Sequence[float]], Array]:
        """The function from one point to y (m,), in plain floats as far as they are faster."""
        variable = on_floats(self.variable)
        thetas = [on_floats(theta) for theta in self.residues.thetas]
        blocks = list(zip(self.means.tolist(), self.spreads.tolist(), strict=True))
        count, size, width = self.residues.terms.shape
        terms, (low, high) = self.residues.terms.reshape(-1, width), self.trusted

        def output(point: Sequence[float]) -> Array:
            try:
                t = variable(point)
                weights = [theta(point) for theta in thetas]
            except (ArithmeticError, ValueError):
                t = math.nan
            if low <= t <= high and math.isfinite(sum(weights)):
                fractions, square = [1.0], t * t
                for mean, spread in blocks:
                    u = 1.0 + t * mean
                    ratio = t / (u * u - square * spread)
                    fractions += (ratio * u, ratio * t)
                values = np.array(weights).dot(terms.dot(np.array(fractions)).reshape(count, size))
                if math.isfinite(sum(values.tolist())):
                    return values
            return self.system.outputs(np.array([point]))[0]

        return output

    def _fractions(self, t: Array) -> Array:
        fractions = np.empty((1 + 2 * len(self.means), len(t)))
        fractions[0] = 1
        u = np.multiply.outer(self.means, t)
        u += 1
        ratio = np.multiply.outer(-self.spreads, t * t)
        ratio += np.multiply(u, u, out=fractions[1::2])
        np.divide(t, ratio, out=ratio)
        np.multiply(ratio, u, out=fractions[1::2])
        np.multiply(ratio, t, out=fractions[2::2])
        return fractions


def pole_residue_form(system: System, domain: Array) -> PoleResidueForm | None:
    """Return the form, if it exists and agrees with the direct solve on the box `domain` (d, 2)."""
    pencil = _pencil(system.a)
    residues = len(system.b.thetas) * system.c.terms.size
    if pencil is None or not 0 < system.order <= _MAX_ORDER or residues > _MAX_RESIDUES:
        return None
    points = _check_points(domain)
    try:
        with np.errstate(all="ignore"):
            form = _decompose(system, *pencil, points)
            return _where_it_agrees(form, points) if _poles_are_clear(form) else None
    except (ValueError, RuntimeError):
        # A singular matrix or an undefined θ: the direct solve names it if a query meets it.
        return None


def _pencil(a: Affine) -> tuple[Theta, Array, Array] | None:
    """Return s, and the offsets and slopes (Q,) of A's θ as functions of s, if there is an s."""
    summands = [theta.summands() for theta in a.thetas]
    offsets = np.array([parts.pop(ONE, 0.0) for parts in summands])
    first = next((parts for parts in summands if parts), None)
    if first is None:
        return ONE, offsets, np.zeros(len(offsets))
    pivot = next(iter(first))
    slopes = [parts.get(pivot, 0.0) / first[pivot] for parts in summands]
    for parts, slope in zip(summands, slopes, strict=True):
        if parts and not (
            parts.keys() == first.keys()
            and all(math.isclose(parts[key], slope * first[key], rel_tol=1e-15) for key in first)
        ):
            return None
    index = summands.index(first)
    return a.thetas[index] - float(offsets[index]), offsets, np.array(slopes)


def _check_points(domain: Array) -> Array:
    """Return points of the box that crowd towards its faces, where poles come nearest."""
    near = np.geomspace(1e-12, 1e-2, 21)
    levels = np.sort(np.concatenate([np.linspace(0, 1, 129), near, 1 - near]))
    shuffled = np.random.default_rng(0).permuted(np.tile(levels, (len(domain), 1)), axis=1).T
    corners = np.random.default_rng(0).integers(2, size=(64, len(domain)))
    unit = levels[:, None] if len(domain) == 1 else np.vstack([shuffled, corners])
    return (1 - unit) * domain[:, 0] + unit * domain[:, 1]


def _decompose(
    system: System, s: Theta, offsets: Array, slopes: Array, points: Array
) -> PoleResidueForm:
    values = s(points)
    centre, radius = (values.max() + values.min()) / 2, np.ptp(values) / 2 or 1.0
    variable = (s - centre) / radius
    at_centre, slope = system.a.combine(np.stack([offsets + centre * slopes, radius * slopes]))
    rows, columns = equilibrate(np.abs(at_centre) + np.abs(slope))
    at_centre, slope = (rows[:, None] * matrix * columns for matrix in (at_centre, slope))

    left, singular, right = np.linalg.svd(slope)
    kept = singular > np.finfo(float).eps * singular[0]
    left, right = np.linalg.solve(at_centre, left[:, kept] * singular[kept]), right[kept]
    states = np.linalg.solve(at_centre, (system.b.terms * rows).T)
    c = system.c.terms * columns
    blocks, to_blocks, from_blocks = block_diagonalize(right @ left)
    observed, excited = c @ left @ from_blocks, to_blocks @ right @ states

    means, spreads, residues = [], [], [c @ states]
    for span, block in blocks:
        means.append(np.trace(block) / len(block))
        traceless = block - means[-1] * np.eye(len(block))
        spreads.append((traceless @ traceless)[0, 0])
        residues.append(-observed[:, :, span] @ excited[span])
        residues.append(observed[:, :, span] @ traceless @ excited[span])
    terms = np.stack(residues, axis=-1)  # (θ of C, outputs, θ of B, fractions)
    pairs = [
        (theta_c * theta_b, terms[k, :, p])
        for k, theta_c in enumerate(system.c.thetas)
        for p, theta_b in enumerate(system.b.thetas)
    ]
    constant = np.eye(1, len(residues))
    pairs += zip(system.d.thetas, system.d.terms[:, :, None] * constant, strict=True)
    affine = Affine.of(pairs, (*system.d.shape, len(residues)))
    return PoleResidueForm(system, variable, np.array(means), np.array(spreads), affine)


def _poles_are_clear(form: PoleResidueForm) -> bool:
    roots = np.sqrt(form.spreads.astype(complex))
    eigenvalues = np.concatenate([form.means + roots, form.means - roots])
    poles = -1 / eigenvalues[eigenvalues != 0]
    return not np.any((np.abs(poles.real) <= _EDGE) & (np.abs(poles.imag) < _POLE_DISTANCE))


def _where_it_agrees(form: PoleResidueForm, points: Array) -> PoleResidueForm | None:
    """Leave to the direct solve the ends of the range, where a pole just outside costs digits."""
    points = points[np.argsort(form.variable(points))]
    direct = form.system.outputs(points)
    # The neighbours lend an output its size where it passes through zero.
    padded = np.pad(direct, ((2, 2), (0, 0)), mode="edge")
    nearby = np.lib.stride_tricks.sliding_window_view(padded, 5, axis=0)
    crosses = (nearby.min(axis=-1) <= 0) & (nearby.max(axis=-1) >= 0)
    sizes = np.where(crosses, np.abs(nearby).max(axis=-1), np.abs(direct))
    errors = np.abs(form.outputs(points) - direct)
    if np.all(errors <= _TOLERANCE * sizes):
        return form
    # Rounding errors scatter, so the points that are kept must pass with a margin.
    t = form.variable(points)
    doubtful = t[~np.all(errors <= _TOLERANCE / 10 * sizes, axis=1)]
    kept = t[
        (t > doubtful[doubtful < 0].max(initial=-2)) & (t < doubtful[doubtful >= 0].min(initial=2))
    ]
    if len(kept) == 0 or kept[-1] - kept[0] < 1:
        return None
    return replace(form, trusted=(float(kept[0]), float(kept[-1])))
