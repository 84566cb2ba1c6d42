"""The model file: one .npz with a format version, described in docs/model-file.md."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from fx_l2rom.parameters import distributions
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.reduced.archive import Archive, write_archive
from fx_l2rom.reduced.atomic import atomic_write
from fx_l2rom.reduced.codec import Decoder, encode
from fx_l2rom.reduced.migration import migrate
from fx_l2rom.reduced.model import ReducedModel

if TYPE_CHECKING:
    from fx_l2rom.problem.statement import ControlProblem

_FORMAT = "fx_l2rom model"
_VERSION = 3
_PARAMETERS = {"": "parameters", "trained_": "trained"}  # by the prefix of their covariance


def save(
    model: ReducedModel, path: str | os.PathLike[str], fields: bool | str | Iterable[str] | None
) -> None:
    """Do what `ReducedModel.save` describes."""
    chosen = {name: model._field(name) for name in _field_names(model, fields)}
    stored = {name: whole for name, each in chosen.items() if (whole := each.stored())}

    def write() -> None:
        _write(path, dataclasses.replace(model, fields=stored))

    if chosen:
        next(iter(chosen.values())).space.on_root(write)
    else:
        write()


def _field_names(model: ReducedModel, fields: bool | str | Iterable[str] | None) -> list[str]:
    if isinstance(fields, Iterable):
        names = [fields] if isinstance(fields, str) else list(fields)
        # With bounds or sparsity, state and adjoint answer to the control on the mesh.
        is_driven = names and model.projection and model.projection.system.rule
        return [*names, "control"] if is_driven else names
    if fields is not None:
        return list(model._carried_fields()) if fields else []
    is_collective = model.projection is not None and model.projection.method == "reduce"
    return [
        name
        for name, each in model.fields.items()
        if (name == "control" or each.space.is_loaded) and (is_collective or each.space.ranks == 1)
    ]


def _write(path: str | os.PathLike[str], model: ReducedModel) -> None:
    """Write a model whose fields, if it has any, are stored ones."""
    _check_parts(model)
    arrays: dict[str, Any] = {}
    parts = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    for prefix, key in _PARAMETERS.items():
        parts |= _described(parts[key], key, prefix)
    metadata = {"format": _FORMAT, "version": _VERSION, **encode(parts, "", arrays)}
    with atomic_write(path) as stream:
        write_archive(stream, metadata, arrays)


def load(path: str | os.PathLike[str], *, problem: ControlProblem | None = None) -> ReducedModel:
    """Read a model that `ReducedModel.save` wrote.

    Without `problem` this needs neither FEniCS nor MPI, and fields are arrays. With the problem
    that was reduced they are Functions on its mesh, however many ranks saved them; all ranks must
    then call this.

    Raises
    ------
    ValueError
        If the file is damaged, is no model, is of a newer format, or is past the limits; or if it
        has no fields for `problem`, or has them on another mesh or in other spaces.
    """
    if problem is not None:
        from fx_l2rom.models.loading import load_onto

        return load_onto(problem, path, load)
    with open(path, "rb") as stream:
        try:
            return _read(Archive(stream))
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"cannot load {os.fspath(path)}: {error}") from error


def _read(archive: Archive) -> ReducedModel:
    metadata = archive.metadata()
    if not isinstance(metadata, dict) or metadata.get("format") != _FORMAT:
        raise ValueError("it is not an fx_l2rom model")
    version = metadata.get("version")
    if type(version) is not int or version < 1:
        raise ValueError("it has no valid format version")
    if version > _VERSION:
        raise ValueError(
            f"it has format version {version}, and this fx_l2rom reads up to {_VERSION}; "
            "upgrade fx_l2rom"
        )
    given = {key: _parameters(metadata, key, prefix) for prefix, key in _PARAMETERS.items()}
    if given["parameters"] is None:
        raise ValueError("its list of parameters is malformed")
    decoder = Decoder(given["parameters"].names, migrate(metadata, version, archive.array))
    model: ReducedModel = decoder.build(ReducedModel, metadata, "", **given)
    _check_parts(model)
    return model


def _described(parameters: Parameters | None, key: str, prefix: str) -> dict[str, Any]:
    if parameters is None:
        return {}
    listed = tuple(
        {"name": name, "distribution": distributions.to_json(distribution)}
        for name, distribution in parameters.distributions.items()
    )
    return {key: listed, f"{prefix}covariance": parameters._covariance}


def _parameters(metadata: dict[str, Any], key: str, prefix: str) -> Parameters | None:
    if (entries := metadata.get(key)) is None:
        return None
    try:
        named = {each["name"]: distributions.from_json(each["distribution"]) for each in entries}
    except (KeyError, TypeError) as error:
        raise ValueError("its list of parameters is malformed") from error
    if len(named) != len(entries):
        raise ValueError("two of its parameters have the same name")
    parameters, covariance = Parameters(**named), metadata.get(f"{prefix}covariance")
    return parameters if covariance is None else parameters.correlated(covariance)


def _check_parts(model: ReducedModel) -> None:
    """Check what the parts do not check themselves."""
    for name, field in model.fields.items():
        if not (np.isfinite(field.basis).all() and np.isfinite(field.gram).all()):
            raise ValueError(f"the basis of the {name} is not finite")
    projection = model.projection
    if projection is None:
        return
    if projection.points.shape[1:] != (len(model.parameters),):
        raise ValueError(
            f"projection.points has shape {projection.points.shape}, "
            f"not (snapshots, {len(model.parameters)})"
        )
