"""Keeping A(μ) invertible over a box of parameters, and not only at the samples.

Between two matrices A₀ and A₁, the segment A₀ + t (A₁ − A₀) is A₀ (I + t (G − I)) with G = A₀⁻¹ A₁.
It is singular exactly where 1 + t (ν − 1) = 0 for an eigenvalue ν of G. So one eigenvalue problem
finds every pole on a line, even a close pair, which the sign of the determinant would miss.

If A varies with one affine function of μ, that line is the whole domain. Otherwise rays run from
the centre to the boundary. If the symmetric part of G is positive definite at every corner and A is
affine, then it is so in the whole box, which proves A invertible.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from fx_l2rom.l2opt.objective import Array, Terms, combine
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine, chunks

# How much nearer to singular A may come between the samples than the start or the samples show.
_MARGIN = 0.25
_EXCUSE = 0.04  # of the floor that the start sets: no samples justify less
_ON_THE_LINE = 1e-12
_QUICK_WORK, _DENSE_WORK = 4e6, 4e8
_SEARCHES = 3
# One eigenvalue problem cannot place poles on all the scales of a range of many decades.
_PIECE, _MOST_CUTS = 1e-4, 5


class SingularStart(ValueError):
    """The model to start from has a pole in the domain."""

    def __init__(self, place: str) -> None:
        super().__init__(f"the starting model has a pole: its A(μ) is singular {place}")


@dataclass(frozen=True)
class Pencil:
    """The exact check, for θ = offset + s slope with s between the first and last of `knots`."""

    offset: Array
    slope: Array
    knots: Array
    samples: Array  # their s, sorted
    floor: float = 0.0

    def admits(self, matrices: Terms) -> bool:
        return self.clearance(matrices.a) > self.floor

    def verdict(self, matrices: Terms) -> str | None:
        return "eigenvalues" if self.admits(matrices) else None

    def clearance(self, terms: Array) -> float:
        """Return the least ratio of a pole's distances to the interval and to the samples."""
        return min(self._clearance(terms, *piece) for piece in pairwise(self.knots))

    def _clearance(self, terms: Array, low: float, high: float) -> float:
        centre, radius = (low + high) / 2, (high - low) / 2
        thetas = np.array([self.offset + centre * self.slope, radius * self.slope])
        try:
            values = np.linalg.eigvals(np.linalg.solve(*combine(thetas, terms)))
        except np.linalg.LinAlgError:
            return 0.0
        poles = centre - radius / values[np.abs(values) > 1e-6]
        distances = np.abs(poles - np.clip(poles.real, low, high))
        if distances.min(initial=np.inf) <= _ON_THE_LINE * radius:
            return 0.0
        neighbours = np.searchsorted(self.samples, poles.real) - np.array([[0], [1]])
        seen = np.abs(poles - self.samples.take(neighbours, mode="clip")).min(axis=0)
        return float((distances / np.maximum(seen, distances)).min(initial=1.0))


@dataclass(frozen=True)
class Rays:
    """The check along rays, which are cut where these `shares` of the way are still to go."""

    a: Affine
    box: Array
    samples: Array  # points
    affine: bool
    shares: Array  # from 1 down to 0
    floor: float = 0.0

    @property
    def pieces(self) -> int:
        return len(self.shares) - 1

    def admits(self, matrices: Terms) -> bool:
        """A quick check, for every step."""
        return self._passes(matrices.a, self._ends(_QUICK_WORK, 4, 64))

    def verdict(self, matrices: Terms) -> str | None:
        ends = self._ends(_DENSE_WORK, 128, 4096)
        if not self._passes(matrices.a, ends):
            return None
        proven = self.affine and len(ends) >= 2 ** len(self.box)
        whole = replace(self, shares=self.shares[[0, -1]])
        if proven and whole._clearances(matrices.a, ends, np.inf, definite=True).min() > 0:
            return "definite"
        return "sampled"

    def clearance(self, terms: Array) -> float:
        return self._least(terms, self._ends(_DENSE_WORK / 4, 32, 1024), np.inf)

    def _passes(self, terms: Array, ends: Array) -> bool:
        least = self._least(terms, ends, max(self.floor, _ON_THE_LINE))
        if least <= max(_ON_THE_LINE, _EXCUSE * self.floor):
            return False
        if least > self.floor:
            return True
        # Data that are nearly singular themselves excuse a model that is.
        seen = self.samples[: max(len(ends), 256)]
        return bool(least > _MARGIN * self._clearances(terms, seen, np.inf, at_ends=True).min())

    def _ends(self, work: float, fewest: int, most: int) -> Array:
        """Return the corners, or some of them, and then points on the faces."""
        dimension = len(self.box)
        count = int(np.clip(work / (self.a.shape[0] + 10) ** 3 / self.pieces, fewest, most))
        count = min(count, 2**dimension + most // 8)
        random = np.random.default_rng(0)
        if dimension == 1:
            return self.box.T
        if 2**dimension <= count:
            signs = np.array(list(product((-1.0, 1.0), repeat=dimension)))
        else:
            signs = random.choice((-1.0, 1.0), (count // 2, dimension))
        faces = random.uniform(-1, 1, (count - len(signs), dimension))
        signs = np.vstack([signs, faces / np.abs(faces).max(axis=1, keepdims=True)])
        return ((1 - signs) * self.box[:, 0] + (1 + signs) * self.box[:, 1]) / 2

    def _least(self, terms: Array, ends: Array, enough: float) -> float:
        """Return the least clearance on the rays, and on those that a search for worse finds."""
        try:
            clearances = self._clearances(terms, ends, enough)
            worst = ends[np.argsort(clearances)[: 1 + len(ends) // 32][:8]]
            least = clearances.min()
            for _ in range(_SEARCHES if len(ends) < 2 ** len(self.box) else 0):
                worst = np.array([self._worse_corner(terms, end) for end in worst])
                least = min(least, self._clearances(terms, worst, enough).min())
        except np.linalg.LinAlgError:
            return 0.0
        return float(least)

    def _worse_corner(self, terms: Array, end: Array) -> Array:
        """Return the corner that moves G's leftmost eigenvalue furthest left, to first order."""
        centre, matrix = combine(self.a.coefficients(np.array([self.box.mean(axis=1), end])), terms)
        values, vectors = np.linalg.eig(np.linalg.solve(centre, matrix))
        leftmost = np.argmin(values.real)
        left = np.linalg.lstsq((centre @ vectors).T, np.eye(len(values))[leftmost])[0]
        slopes = (terms @ vectors[:, leftmost] @ left).real
        moved = np.eye(len(end), dtype=bool)
        low, high = (self.a.coefficients(np.where(moved, side, end)) for side in self.box.T)
        return np.where((high - low) @ slopes < 0, self.box[:, 1], self.box[:, 0])

    def _clearances(
        self,
        terms: Array,
        ends: Array,
        enough: float,
        definite: bool = False,
        at_ends: bool = False,
    ) -> Array:
        """Return min |1 + t (ν − 1)| on each ray, or a lower bound of it that is `enough`."""
        shares = self.shares[:, None, None]
        points = shares * self.box.mean(axis=1) + (1 - shares) * ends
        thetas = self.a.coefficients(points.reshape(-1, len(self.box)))
        first, second = thetas[: -len(ends)], thetas[len(ends) :]
        clearances = np.empty(len(first))
        for chunk in chunks(len(first), terms.shape[1] ** 2):
            ratios = np.linalg.solve(combine(first[chunk], terms), combine(second[chunk], terms))
            bounds = np.linalg.eigvalsh(ratios + ratios.mT)[:, 0] / 2
            if not definite:
                open_ = bounds <= enough
                values = np.linalg.eigvals(ratios[open_])
                t = np.clip((1 - values).real / np.maximum(np.abs(1 - values) ** 2, 1e-300), 0, 1)
                bounds[open_] = np.abs(1 + (1 if at_ends else t) * (values - 1)).min(axis=1)
            clearances[chunk] = bounds
        return clearances.reshape(self.pieces, -1).min(axis=0)


Guard = Pencil | Rays


def build_guard(a: Affine, box: Array, points: Array) -> Guard:
    """Return the check that suits the θ of `a`, with a margin that its terms have to spare."""
    slopes = [[theta.derivative(j).factor() for theta in a.thetas] for j in range(len(box))]
    affine = all(rest == ONE for row in slopes for _, rest in row)
    guard: Guard = Rays(a, box, points, affine, _shares(a, box, affine))
    if affine:
        spans = np.array([[slope for slope, _ in row] for row in slopes]) * np.diff(box) / 2
        guard = _pencil(a, box, points, spans) or guard
    clearance = guard.clearance(a.terms)
    if clearance <= _ON_THE_LINE:
        raise SingularStart(f"somewhere in {box.tolist()}")
    return replace(guard, floor=_MARGIN * clearance)


def _shares(a: Affine, box: Array, affine: bool) -> Array:
    """Cut the rays evenly where θ is not affine, and again and again where it falls by decades."""
    even = np.linspace(1, 0, 2 if affine else 65 if len(box) == 1 else 5)
    centre, moved = box.mean(axis=1), np.eye(len(box), dtype=bool)
    sizes = np.abs(
        a.coefficients(np.vstack([centre, *(np.where(moved, side, centre) for side in box.T)]))
    )
    falls = np.divide(sizes, sizes[0], out=np.ones(sizes.shape), where=(sizes > 0) & (sizes[0] > 0))
    cuts = min(int(np.log(falls.min(initial=1.0)) / np.log(_PIECE)), _MOST_CUTS)
    return np.r_[even[:-1], even[-2] * _PIECE ** np.arange(1, cuts + 1), 0.0]


def _pencil(a: Affine, box: Array, points: Array, spans: Array) -> Pencil | None:
    """Return the exact check if the changes of θ across the box, `spans` (d, Q), are parallel."""
    largest = np.abs(spans).max(axis=0)
    scaled = spans / np.where(largest, largest, 1.0)
    if np.linalg.matrix_rank(scaled) > 1:
        return None
    pivot = np.argmax(largest)
    rising = spans[:, pivot] > 0
    ends = a.coefficients(np.where(rising, box.T, box.T[::-1]))
    low, high = ends[:, pivot]
    slope = (ends[1] - ends[0]) / ((high - low) or 1.0)
    knots = high * _PIECE ** np.arange(_MOST_CUTS, 0, -1) if low >= 0 else np.empty(0)
    knots = np.r_[low, knots[knots > low], high]
    return Pencil(ends[0] - low * slope, slope, knots, np.sort(a.coefficients(points)[:, pivot]))
