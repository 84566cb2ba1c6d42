"""What a fit did, and how far its model can be trusted. Model files store every field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_POOR = 0.1  # of an output's spread: an error that takes up a hundredth of its variance
_FAR = 2.0  # times the samples' range


@dataclass(frozen=True)
class FitRecord:
    """The account of an L²-optimal fit.

    Errors are ‖y − ŷ‖ / ‖y‖, in the weighted norm that the fit minimised, unless they say
    otherwise.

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
        An estimate of this model's error at points that it was not trained on; NaN if `validation`
        is "none".
    validation
        How `validation_error` was measured, in words, or "none".
    invertibility
        How A(μ) was found invertible over the domain: "eigenvalues" (exact, for one varying
        coefficient), "definite" (guaranteed by the structure) or "sampled" (a dense check, which
        is not a proof).
    output_errors
        That estimate for each output, as a root mean square in its own units, or None.
    spread_error
        The largest of those over the output's standard deviation. At 1, a constant would do as
        well.
    overshoot
        How far the model leaves the samples' range of values within its domain, in units of that
        range. Values that fits to other samples confirm do not count.
    doubted
        The inputs that were taken to be uniform and independent, though their samples are not.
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
    output_errors: NDArray[np.float64] | None = None
    spread_error: float = np.nan
    overshoot: float = 0.0
    doubted: tuple[str, ...] = ()

    @property
    def complaint(self) -> str | None:
        """Say why the model should not be trusted, if there is a reason."""
        faults = []
        if self.spread_error > _POOR:
            faults.append(f"its error is about {self.spread_error:.0%} of the output's spread")
        elif (
            np.isnan(self.spread_error)
            and (error := np.fmax(self.training_error, self.validation_error)) > _POOR
        ):
            faults.append(f"its error is {error:.0%} or more")
        if self.overshoot > _FAR:
            faults.append(
                f"between the samples it leaves their range by {self.overshoot:.3g} times its width"
            )
        if not faults:
            return None
        advice = "It needs more samples, less noise or another order"
        return f"the fit is poor: {', and '.join(faults)}. {advice}"
