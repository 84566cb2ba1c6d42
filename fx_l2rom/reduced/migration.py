"""From the earlier formats of the model file to the present one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = Callable[[str], NDArray[Any]]

_PLACE = "projection.certificate"


def migrate(metadata: dict[str, Any], version: int, array: Arrays) -> Arrays:
    """Change `metadata` in place, and return the source of the arrays that it then names."""
    projection = metadata.get("projection")
    if version > 1 or not isinstance(projection, dict) or projection.get("certificate") is None:
        return array
    moved: dict[str, NDArray[Any]] = {}

    def placed(value: Any, place: str) -> Any:
        if isinstance(value, np.ndarray):
            moved[place] = value
            return place
        if isinstance(value, tuple):
            return [placed(item, f"{place}.{k}") for k, item in enumerate(value)]
        if isinstance(value, dict):
            return {key: placed(item, f"{place}.{key}") for key, item in value.items()}
        return value

    try:
        certificate = _certificate(projection["certificate"], projection["system"]["blocks"], array)
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(f"{_PLACE} is malformed") from error
    projection["certificate"] = placed(certificate, _PLACE)
    return lambda name: moved[name] if name in moved else array(name)


def _certificate(old: dict[str, Any], blocks: list[int], array: Arrays) -> dict[str, Any]:
    """Format 1 knew one cost, with the penalty 2β in L². Its constants were Lanczos's estimates."""

    def affine(name: str) -> dict[str, Any]:
        return {"thetas": old[name]["thetas"], "terms": array(old[name]["terms"])}

    def exact(thetas: list[Any], terms: NDArray[Any]) -> dict[str, Any]:
        spectra = {"thetas": thetas, "terms": np.stack([terms, terms], axis=1)}
        return {"spectra": spectra, "anchors": np.empty((0, len(terms))), "values": np.empty(0)}

    stability = {
        "coercivity": {
            "spectra": affine("spectra"),
            "anchors": array(old["anchors"]),
            "values": array(old["anchor_values"]),
        },
        "convexity": {
            "penalty": exact(**affine("penalty")),
            "observation": exact([1.0], np.ones(1)),
            "least": 1.0,
            "is_joint": False,
        },
        "coupling": affine("coupling"),
        "extension": {"thetas": [], "terms": np.empty(0)},
        "observed_constant": old["observed_constant"],
        "poincare_constant": old["poincare_constant"],
        "control_constant": 1.0,
        "is_proved": False,
    }
    return {
        "reference": old["reference"],
        "residuals": tuple(affine(f"{name}_residual") for name in ("gradient", "adjoint", "state")),
        "blocks": blocks,
        "stability": stability,
        "calibration": None,
        "cost_rounding": old["cost_rounding"],
    }
