"""What a fit did, and how far its model can be trusted. Model files store every field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class FitRecord:
    """The account of an L²-optimal fit.

    Every error is relative, ‖y − ŷ‖ / ‖y‖, in the weighted norm that the fit minimised.

    Attributes
    ----------
    method
        The optimiser: "gauss-newton" or "bfgs".
    structure
        The matrices that it searched: "free" or "saddle".
    samples
        The number of distinct training points of positive weight.
    history
        The training error of the start and after each step, shape (steps + 1,).
    reason
        Why the optimiser stopped, in words.
    training_error
        The error of the model on its training samples.
    validation_error
        The error on samples that were not trained on; NaN if `validation` is "none".
    validation
        How `validation_error` was measured, in words, or "none".
    invertibility
        How A(μ) was found invertible over the domain: "eigenvalues" (exact, for one varying
        coefficient), "definite" (guaranteed by the structure) or "sampled" (a dense check, which
        is not a proof).
    """

    method: str
    structure: str
    samples: int
    history: NDArray[np.float64]
    reason: str
    training_error: float
    validation_error: float
    validation: str
    invertibility: str
