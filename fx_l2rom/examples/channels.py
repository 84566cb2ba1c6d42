"""The built-in high-contrast coefficient."""

import numpy as np
from numpy.typing import NDArray

_INCLUSIONS = (
    (4, 9), (5, 37), (18, 6), (19, 33), (17, 54), (35, 12), (36, 29), (47, 45), (57, 9), (58, 35),
)  # fmt: skip


def channels(contrast: float = 1e4) -> NDArray[np.float64]:
    """Return a 64 × 64 array [y, x] of ones, with six channels and ten inclusions of `contrast`."""
    kappa = np.ones((64, 64))
    kappa[11, 4:52] = kappa[27, 10:60] = kappa[44, 4:40] = kappa[53, 22:59] = contrast
    kappa[30:42, 50] = kappa[14:24, 19] = contrast
    for row, column in _INCLUSIONS:
        kappa[row : row + 2, column : column + 2] = contrast
    return kappa
