"""The sums over the control's entries that a rule stands in for: its error and best weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.parallel import total
from fx_l2rom.projection.galerkin import Galerkin
from fx_l2rom.projection.weights import positive_weights
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.assessment import relative
from fx_l2rom.reduced.limited.control import Control
from fx_l2rom.reduced.limited.entries import Entries
from fx_l2rom.reduced.limited.solver import Optimum
from fx_l2rom.reduced.system import System

_ROUGH_MODES = 1e-3  # the least squared weight of a sum, since the bounds see it in the energy norm
_CANCELLED = 1e-2  # of its terms: a cost below that would take up all digits of the fit
_FAINT = 1e-3  # of its largest value, against which a smaller output is measured
_SHARPER = 30  # than the rule, for the projection of a continuous control


@dataclass(frozen=True, eq=False)
class Sums:
    """For rules of about this `accuracy`. Methods are collective."""

    galerkin: Galerkin
    control: Control
    modes: Array  # F @ modes are its coordinates in the linear basis
    accuracy: float

    @cached_property
    def outputs(self) -> Array:
        """The functionals of the control among the outputs, as columns on this rank's entries."""
        operators = self.galerkin.operators
        return operators.controls.embed(operators.control_outputs)

    def errors(self, ruled: System, points: Array) -> Array:
        """Return the worst relative errors of control, outputs and cost that the rule causes."""
        assert ruled.rule is not None
        entries, optimum = ruled.rule.entries, ruled.limited(points)
        exact, rough = self._on_the_mesh(points, optimum, self.modes)
        count, _, width = entries.pull.terms.shape
        pulled, coordinates = np.split(exact, [count * width], axis=1)
        thetas = entries.pull.coefficients(points)
        sums = np.einsum("kq,kqj->kj", thetas, pulled.reshape(len(points), count, width))
        control, response = ruled.limited.correction(points, optimum, sums)
        x, metric = ruled.limited.states(optimum), entries.penalty(points)[..., 0]
        misses = ruled.c.times(points, np.hstack([coordinates, optimum.response + response]) - x)
        # An output that is zero by symmetry has the size of its terms.
        terms = Affine(ruled.c.thetas, np.abs(ruled.c.terms))
        sizes = np.abs(terms.times(points, np.abs(x))) + np.abs(ruled.d(points))
        errors = [
            np.sqrt(np.vecdot(control, metric * control)),
            (np.abs(misses) * _reciprocals(np.maximum(sizes, _FAINT * sizes.max(axis=0)))).max(
                axis=1
            ),
            np.abs(rough - optimum.rough),
        ]
        size = np.sqrt(np.vecdot(optimum.control, metric * optimum.control))
        costs = self._costs(points, optimum)
        return relative(np.array(errors), size, np.ones(len(points)), costs).max(axis=1)

    def weights(
        self, optimum: Optimum, points: Array, pool: Entries, outputs: Array, prior: Array
    ) -> Array:
        """Fit the weights of a `pool` of entries, at the `optimum` that an earlier rule gives."""
        box = pool.limits.at(points)
        exact, rough = self._on_the_mesh(points, optimum, self.outputs)
        pulled, metric = pool.pulled(points, optimum.response), pool.penalty(points)[..., 0]
        values = box.nearest(pulled / metric, metric)
        costs = values * (metric * values / 2 - pulled) + box.weights * np.abs(values)

        # Each sum is Σ_j ω_j features[j, i] values[k, j], so AᵀA is an entrywise product.
        mixing = self._mixing(pool, outputs, prior, points)
        features, sizes = np.hstack([_side_by_side(pool), outputs]) @ mixing, np.abs(values) @ prior
        scales = _reciprocals(np.maximum(sizes, _CANCELLED * sizes.max()) / prior.sum())[:, None]
        values, exact = scales * values, scales * exact @ mixing
        sizes = np.maximum(np.abs(self._costs(points, optimum)), _CANCELLED * np.abs(costs) @ prior)
        costs, rough = _reciprocals(sizes)[:, None] * costs, _reciprocals(sizes) * rough
        gram = (features @ features.T) * (values.T @ values) + costs.T @ costs
        return positive_weights(gram, np.vecdot(features, values.T @ exact) + rough @ costs, prior)

    def _on_the_mesh(self, points: Array, optimum: Optimum, more: Array) -> tuple[Array, Array]:
        """Return the sums of F with P's terms and `more` columns, and the cost's part in F."""
        features = np.hstack([_side_by_side(self.control.mesh.entries), more])
        control, sums, rough = self.control, [], []
        for chunk in control.chunks(len(points)):
            values = control.values(points[chunk], optimum[chunk], self.accuracy / _SHARPER)
            sums.append(values @ features)
            rough.append(control.rough_cost(points[chunk], optimum.response[chunk], values))
        return control.rows.total(np.vstack(sums)), np.concatenate(rough)

    def _mixing(self, pool: Entries, outputs: Array, prior: Array, points: Array) -> Array:
        """Weigh each sum by what it does to the state, and give each kind of sum a size of 1."""
        count, thetas = len(self._influence), np.abs(pool.pull.coefficients(points)).mean(axis=0)
        sides = pool.pull.shape[1] // max(count, 1)
        terms = pool.pull.terms.reshape(len(thetas), len(pool), sides, count) @ self._influence
        sizes = np.einsum("q,j,qjs->s", thetas, prior, np.linalg.norm(terms, axis=3))
        own = np.kron(np.diag(np.outer(thetas, _reciprocals(sizes)).ravel()), self._influence)
        return block_diag(own, np.diag(_reciprocals(prior @ np.abs(outputs))))

    def _costs(self, points: Array, optimum: Optimum) -> Array:
        return self.galerkin.operators.cost_offset(points) + optimum.smooth + optimum.rough

    @cached_property
    def _influence(self) -> Array:
        """A root of W's Gram matrices in L² and in the cost's norm, each of size 1."""
        operators, states = self.galerkin.operators, self.galerkin.states.vectors
        observation = operators.system.observation(operators.centre)
        observed = total(operators.comm, states.T @ apply(observation, states))
        observation.destroy()
        plain = total(operators.comm, states.T @ apply(operators.mass, states))
        grams = (gram / (np.linalg.norm(gram) or 1.0) for gram in (plain, observed))
        values, axes = np.linalg.eigh(sum(grams))
        return axes * np.sqrt(np.abs(values) + _ROUGH_MODES)


def _side_by_side(entries: Entries) -> Array:
    """Return the terms of P as one matrix with a row for each entry."""
    return np.hstack([np.empty((len(entries), 0)), *entries.pull.terms])


def _reciprocals(sizes: Array) -> Array:
    return np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 0)
