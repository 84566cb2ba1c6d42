"""The L2-optimal fits that end a reduction: smaller systems for outputs, cost and fields.

Their samples come from the projected model, which costs nothing. A fit is kept only if it stays far
closer to that model than the tolerance, on points that it has not seen. Its distance is known at
any μ, so the error bounds hold for it too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.basis import times
from fx_l2rom.l2opt.improvement import Improvement, Options
from fx_l2rom.l2opt.samples import check_samples
from fx_l2rom.parameters.covering import covering_points
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.field import Departure, Field
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.system import System
from fx_l2rom.workflow.tolerance import checked_points

_SHARE = 0.02  # of the tolerance, which a fit may use up
_ORDER_PER_PARAMETER, _MOST_ORDER = 15, 30  # beyond that, a fit takes longer than the whole search
_SAMPLES_PER_PARAMETER = 64
_STEPS = 20  # Gauss–Newton is near its end by then, if it gets there at all
_ROOM = 1.4  # a field's order over the number of its modes, at which fits have succeeded
_FIELD_GAIN = 3  # by which a field's order must fall to be worth a fit
_SOLVE_SHARE = 5  # LU's n³ takes as long as a fifth as many entries of a product


@dataclass(frozen=True)
class FitOptions:
    """The choices of `l2_optimize`, and the number of samples if it is not the default."""

    method: str = "gauss-newton"
    structure: str = "free"
    samples: int | None = None


def condensed(
    model: ReducedModel, tolerance: float, size: int, options: FitOptions, tick: Callable[[], None]
) -> ReducedModel:
    """Return a projected `model` of a mesh of this `size`, with whatever fits gain.

    One whose K has so many terms that it is kept apart would give a fit too many unknowns. One with
    bounds or sparsity has kinks, which a smooth fit to its own samples could only lose.
    """
    parameters, projection = model.parameters, model.projection
    if projection is None or not len(parameters) or not model.order or model.system.stiffness:
        return model
    if model.system.rule is not None:
        return model
    count = options.samples or _SAMPLES_PER_PARAMETER * min(len(parameters), 4)
    train = covering_points(parameters, inner=count, corners=min(count // 4, 32), seed=1001)
    fitter = _Fitter(model, train, checked_points(parameters, seed=1002), options, tick)
    allowed, count = _SHARE * tolerance, len(model.names)

    both = _with_cost(model.system, projection.cost_offset)
    order = min(_ORDER_PER_PARAMETER * len(parameters), _MOST_ORDER)
    fitted = fitter.fit(both, order, allowed, each=True)
    if fitted is None:
        samples = check_samples(parameters, train, model.output(train))
        model = Improvement(model, samples, Options(validation=None, max_iterations=0)).model
    else:
        outputs, cost = _rows(fitted.system, slice(count)), _rows(fitted.system, slice(count, None))
        model = replace(model, system=outputs, fitted_cost=cost, fit=fitted.fit)
    fields = {n: _field(fitter, model.fields[n], allowed, size) for n in ("control", "state")}
    return replace(model, fields={**model.fields, **fields})


class _Fitter:
    """Fits quantities of one projected system, from the leading part of that system."""

    def __init__(
        self,
        model: ReducedModel,
        train: Array,
        unseen: Array,
        options: FitOptions,
        tick: Callable[[], None],
    ) -> None:
        self.train, self._unseen, self._options, self._tick = train, unseen, options, tick
        self._parameters, system = model.parameters, model.system
        controls, states = system.blocks or (0, 0)
        f, u, adjoint = np.split(system.states(train), [controls, controls + states], axis=1)
        self._controls, self._states = _leading(f), _leading(np.vstack([u, adjoint]))

    def fit(
        self,
        system: System,
        order: int,
        allowed: float,
        *,
        each: bool,
    ) -> ReducedModel | None:
        """Fit the outputs of `system`, `each` or in their joint norm, to the `allowed` error."""
        z, w = self._controls[:, : order // 5], self._states[:, : 2 * (order // 5)]
        basis, (a, b, c, d) = block_diag(z, w, w), system.parts
        start = System(
            Affine(a.thetas, basis.T @ a.terms @ basis),
            Affine(b.thetas, b.terms @ basis),
            Affine(c.thetas, c.terms @ basis),
            d,
            (z.shape[1], w.shape[1]),
        )
        values = system.outputs(self.train)
        names = tuple(map(str, range(values.shape[1])))
        weights = None if each else 1 / _sizes(values, each=False)[:, 0] ** 2
        options = Options(
            method=self._options.method,
            structure=self._options.structure,
            scale_outputs=each,
            max_iterations=_STEPS * (4 if self._options.method == "bfgs" else 1),
            tolerance=allowed**2,
            progress=self._tick,
        )
        try:
            samples = check_samples(self._parameters, self.train, values, weights)
            fitted = Improvement(
                ReducedModel(self._parameters, start, names), samples, options
            ).model
            if fitted.fit and fitted.fit.training_error > allowed:
                return None
            exact = system.outputs(self._unseen)
            errors = np.abs(fitted.system.outputs(self._unseen) - exact) / _sizes(exact, each=each)
        except (ValueError, RuntimeError):
            return None  # So small a projection can be singular somewhere.
        return fitted if np.linalg.norm(errors, axis=1).max() <= allowed else None

    def is_near(self, field: Field, projected: System, allowed: float) -> bool:
        """Tell whether a fitted field stays within the `allowed` share of its norm."""
        distances = field.distances(self._unseen, projected.states(self._unseen))
        return bool((distances <= allowed * field.norms(self._unseen)).all())


def _sizes(values: Array, *, each: bool) -> Array:
    """Return what errors are relative to; near a zero, a thousandth of the largest value."""
    sizes = np.abs(values) if each else np.linalg.norm(values, axis=1, keepdims=True)
    sizes = np.maximum(sizes, 1e-3 * sizes.max(axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def _leading(rows: Array, level: float = 0.0) -> Array:
    """Return the principal directions of `rows`, each of which counts alike, down to `level`."""
    if not rows.size:
        return np.empty((rows.shape[1], 0))
    _, sizes, axes = np.linalg.svd(rows / _sizes(rows, each=False), full_matrices=False)
    axes = axes * np.where(axes @ np.sqrt(np.arange(2, axes.shape[1] + 2)) < 0, -1, 1)[:, None]
    return axes[sizes > level].T


def _with_cost(system: System, offset: Affine) -> System:
    """Append the optimal cost, which is offset − ½ B·x, to the outputs."""
    count, order = system.c.shape
    unit = np.eye(count + 1)[count]
    c = [(theta, np.pad(term, ((0, 1), (0, 0)))) for theta, term in system.c.items()]
    c += [(theta, np.outer(unit, -term / 2)) for theta, term in system.b.items()]
    d = [(theta, np.pad(term, (0, 1))) for theta, term in system.d.items()]
    d += [(theta, unit * term) for theta, term in offset.items()]
    return replace(system, c=Affine.of(c, (count + 1, order)), d=Affine.of(d, (count + 1,)))


def _rows(system: System, rows: slice) -> System:
    def kept(part: Affine) -> Affine:
        terms = part.terms[:, rows]
        return Affine.of(
            (pair for pair in zip(part.thetas, terms, strict=True) if pair[1].any()),
            terms.shape[1:],
        )

    return replace(system, c=kept(system.c), d=kept(system.d))


def _field(fitter: _Fitter, field: Field, allowed: float, size: int) -> Field:
    """Fit a field in its leading modes. Its lift stays as it is."""
    system, (values, axes) = field.system, np.linalg.eigh(field.gram)
    root = (axes * np.sqrt(np.abs(values))).T  # the basis, in L²-orthonormal coordinates
    varying = replace(system, d=Affine.of([], system.d.shape))
    samples = varying.outputs(fitter.train)
    modes = _leading(samples @ root.T, allowed / 2)
    # A system spans as many directions as its order, and needs some more to be accurate.
    order = 5 * math.ceil(_ROOM * modes.shape[1] / 5)
    # A query is a solve and a product with the basis, and only the solve gets cheaper.
    gains = system.order >= _FIELD_GAIN * order and system.order**3 >= _SOLVE_SHARE * size * order
    if not (modes.size and gains and order <= _MOST_ORDER):
        return field
    # The modes as combinations of the basis
    weights = np.linalg.lstsq(samples @ root.T @ modes, samples, rcond=None)[0].T
    c = Affine(system.c.thetas, modes.T @ root @ system.c.terms)
    leading = replace(system, c=c, d=Affine.of([], c.shape[:1]))
    fitted = fitter.fit(leading, order, allowed / 2, each=False)
    if fitted is None:
        return field
    count, lifts = modes.shape[1], len(system.d.thetas)
    mixing = np.hstack([weights, system.d.terms.T])
    own = replace(
        fitted.system,
        c=Affine(
            fitted.system.c.thetas, np.pad(fitted.system.c.terms, ((0, 0), (0, lifts), (0, 0)))
        ),
        d=Affine(system.d.thetas, np.eye(lifts, count + lifts, count)),
    )
    departure = Departure.of(root @ mixing, root, system)
    result = Field(
        own, times(field.basis, mixing), mixing.T @ field.gram @ mixing, field.space, departure
    )
    return result if fitter.is_near(result, system, allowed) else field
