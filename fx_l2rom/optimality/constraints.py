"""The offline half of the successive constraint method: the choice of its anchors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.enclosure import Enclosure

_MAX_ANCHORS = 15
_SOUND = 0.05  # a lower bound above this loosens the error bounds too little to pay for an anchor
_GAIN = 2.0  # an anchor that raises the bound by less shows that the bound was nearly sharp

Proof = Callable[[Array], float]
"""From the θ at a point to a lower bound there, which is not positive if there is none."""


def enclose(
    spectra: Affine,
    centre: Array,
    points: Array,
    proofs: Sequence[Proof],
    attained: Callable[[Array], float] | None = None,
) -> Enclosure:
    """Add anchors at those `points` where the bound is poor, each by the first proof that gains.

    `attained` gives a Rayleigh quotient at some θ, which no proof can exceed.
    """
    enclosure = Enclosure(spectra, spectra.coefficients(centre[None]), np.ones(1))
    is_hopeless = np.zeros(len(points), dtype=bool)
    for _ in range(_MAX_ANCHORS if proofs else 0):
        bounds = np.where(is_hopeless, np.inf, enclosure.lower(points))
        # Single precision keeps ties as ties on any number of ranks.
        if bounds[worst := bounds.astype(np.float32).argmin()] >= _SOUND:
            break
        thetas, wanted, value = spectra.coefficients(points[[worst]]), _GAIN * bounds[worst], 0.0
        if attained is not None and 0 < attained(thetas[0]) < wanted:
            break
        for proof in proofs:
            if (value := max(value, proof(thetas[0]))) > max(wanted, 0.0):
                break
        if value <= 0:
            is_hopeless[worst] = True
            continue
        anchors, values = np.vstack([enclosure.anchors, thetas]), np.append(enclosure.values, value)
        enclosure = replace(enclosure, anchors=anchors, values=values)
        if value < wanted:
            break
    return enclosure
