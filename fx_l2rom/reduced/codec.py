"""A model's dataclasses as JSON and named arrays, led by their type annotations.

The names of the dataclasses' fields are therefore part of the file format.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters import theta
from fx_l2rom.reduced.field import FieldSpace, StoredSpace

# Bytes. The fields repeat their mesh and their system; below this the saving is not felt.
_WORTH_SHARING = 4096

_hints = cache(get_type_hints)


def encode(value: Any, place: str, arrays: dict[str, NDArray[Any]]) -> Any:
    """Return `value` as JSON data. Each array goes into `arrays`, named after its first place."""
    if isinstance(value, theta.Theta):
        return theta.to_json(value)
    if isinstance(value, np.ndarray):
        if value.nbytes >= _WORTH_SHARING:
            for name, known in arrays.items():
                if _is_same(known, value):
                    return name
        arrays[place] = value
        return place
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: encode(item, _within(place, key), arrays) for key, item in value.items()}
    if isinstance(value, tuple):
        return [encode(item, _within(place, i), arrays) for i, item in enumerate(value)]
    if isinstance(value, np.generic):
        value = value.item()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Inverts `encode`, given the names of the parameters and a source of arrays."""

    names: Sequence[str]
    array: Callable[[str], NDArray[Any]]
    _read: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)
    _thetas: dict[str, theta.Theta] = dataclasses.field(default_factory=dict)

    def decode(self, kind: Any, data: Any, place: str) -> Any:
        """Return the value of type `kind` that `data` stands for."""
        kind = getattr(kind, "__value__", kind)  # unwraps a type alias
        origin, arguments = get_origin(kind) or kind, get_args(kind)
        origin = getattr(origin, "__value__", origin)
        if origin is UnionType or NoneType in arguments:
            return None if data is None else self.decode(arguments[0], data, place)
        if kind is theta.Theta:
            # The parts of a model repeat their θ, of which a random field has hundreds.
            if (key := repr(data)) not in self._thetas:
                self._thetas[key] = theta.from_json(data, self.names)
            return self._thetas[key]
        if (get_origin(origin) or origin) is np.ndarray and isinstance(data, str):
            if data not in self._read:
                array = self.array(data)
                is_float = array.dtype.kind == "f"
                self._read[data] = array.astype(np.float64, copy=False) if is_float else array
            return self._read[data]
        if origin is tuple and isinstance(data, list):
            kinds = arguments[:1] * len(data) if arguments[-1] is ... else arguments
            if len(kinds) == len(data):
                places = [_within(place, i) for i in range(len(data))]
                return tuple(map(self.decode, kinds, data, places))
        if origin is Mapping and isinstance(data, dict):
            return {key: self.decode(arguments[1], data[key], _within(place, key)) for key in data}
        if kind is FieldSpace or dataclasses.is_dataclass(kind):
            return self.build(StoredSpace if kind is FieldSpace else kind, data, place)
        if kind is float and (type(data) in (int, float) or data in ("nan", "inf", "-inf")):
            return float(data)
        if type(data) is kind:
            return data
        raise ValueError(f"{place} has a value of the wrong kind")

    def build(self, kind: Any, data: Any, place: str, **given: Any) -> Any:
        """Return the dataclass `kind`, with the fields that are not `given` taken from `data`."""
        if not isinstance(data, dict):
            raise ValueError(f"{place} has a value of the wrong kind")
        hints = _hints(kind)
        for field in dataclasses.fields(kind):
            inner = _within(place, field.name)
            if field.name in given:
                continue
            if field.name in data:
                given[field.name] = self.decode(hints[field.name], data[field.name], inner)
            elif field.default is field.default_factory is dataclasses.MISSING:
                raise ValueError(f"{inner} is missing")
        try:
            return kind(**given)
        except ValueError as error:
            raise ValueError(f"in {place}, {error}" if place else str(error)) from error


def _is_same(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return first.dtype == second.dtype and np.array_equal(first, second)


def _within(place: str, key: object) -> str:
    return f"{place}.{key}" if place else str(key)
