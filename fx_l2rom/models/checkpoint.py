"""Checkpoints that survive a kill at any moment and open on any number of ranks.

An entry is a table whose rows carry keys that no partition changes. Each rank writes its rows to a
file of its own; a manifest, written last, makes the entry exist. A folder belongs to one identity,
and is emptied when it is opened with another. The partition orients the dofs of Raviart–Thomas and
Nédélec elements, so for these it is part of the identity.
"""

from __future__ import annotations

import hashlib
import json
import secrets
import warnings
import zipfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from fx_l2rom.distributed.algebra import Array, apply, diagonal, norm
from fx_l2rom.distributed.dofs import Dofs, Index, noise
from fx_l2rom.distributed.parallel import collective, on_root
from fx_l2rom.distributed.subspaces import is_lagrange, is_real, subspaces
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.reduced.atomic import atomic_write

_FORMAT = 3
_SUFFIX = ".checkpoint"
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Checkpoint:
    """A folder that all ranks see. Every method is collective."""

    comm: MPI.Comm
    folder: Path
    token: str = ""  # in every entry's name, so that two models in one folder never mix them

    @classmethod
    def open(cls, folder: str | Path, operators: Operators, settings: dict[str, Any]) -> Checkpoint:
        """Open `folder` for this problem and these settings, creating it if need be."""
        checkpoint = cls(operators.comm, Path(folder))
        labels, probes, scales = _fingerprint(operators)
        facts = json.loads(json.dumps({"format": _FORMAT, "settings": settings, "labels": labels}))

        stored = checkpoint.load_facts("identity")
        if (
            stored
            and stored["facts"] == facts
            and len(stored["probes"]) == len(probes)
            and (np.abs(stored["probes"] - probes) <= 1e-12 * scales).all()
        ):
            return replace(checkpoint, token=stored["token"])
        on_root(operators.comm, lambda: checkpoint.folder.mkdir(parents=True, exist_ok=True))
        if on_root(operators.comm, lambda: _clear(checkpoint.folder)):
            other = "problem or setting"
            if not _has_nodal_values(operators):
                other += ", or number of ranks, on which the signs of flux and edge dofs depend"
            warnings.warn(
                f"the checkpoint in {folder} is from another {other}; starting afresh", stacklevel=2
            )
        token = operators.comm.bcast(secrets.token_hex(4) + "-")
        checkpoint.save_facts(
            "identity", {"facts": facts, "probes": probes.tolist(), "token": token}
        )
        return replace(checkpoint, token=token)

    def forget(self) -> None:
        """Drop every entry, and keep the identity."""
        on_root(self.comm, lambda: _clear(self.folder, self.token))

    def save_facts(self, name: str, facts: Any) -> None:
        """Store a small JSON value that all ranks share."""

        def write() -> None:
            with atomic_write(self._path(name)) as stream:
                stream.write(json.dumps(facts).encode())

        on_root(self.comm, write)

    def load_facts(self, name: str) -> Any:
        """Return what `save_facts` stored, or None."""

        def read() -> Any:
            with suppress(*_UNREADABLE):
                return json.loads(self._path(name).read_text())

        return on_root(self.comm, read)

    def save(self, name: str, keys: Index, values: NDArray[Any]) -> None:
        """Store this rank's rows `values`, one for each of `keys`."""
        part = f"{name}-{self.comm.bcast(secrets.token_hex(4))}"
        with collective(self.comm), atomic_write(self._path(f"{part}-{self.comm.rank}")) as stream:
            np.savez(stream, keys=keys, values=values)
        self.save_facts(name, [f"{part}-{rank}" for rank in range(self.comm.size)])

    def load(self, name: str, keys: Index) -> tuple[Index, NDArray[Any]] | None:
        """Return the rows stored for `keys` and where in `keys` each belongs, or None."""
        order = np.argsort(keys)
        parts, places, rows = self.load_facts(name) or [], [], []
        with collective(self.comm):
            try:
                for part in parts:
                    with self._path(part).open("rb") as stream, np.load(stream) as stored:
                        found, values = stored["keys"], stored["values"]
                    mine = np.isin(found, keys)
                    places.append(order[np.searchsorted(keys, found[mine], sorter=order)])
                    rows.append(values[mine])
            except _UNREADABLE:
                rows = []
        if not self.comm.allreduce(bool(rows), op=MPI.LAND):
            return None
        return np.concatenate(places), np.concatenate(rows)

    def _path(self, name: str) -> Path:
        return self.folder / Path(f"{self.token}{name}{_SUFFIX}").name


def _clear(folder: Path, token: str = "") -> bool:
    """Remove the checkpoint files with this `token`, and tell whether there were any."""
    paths = list(folder.glob(f"{token}*{_SUFFIX}"))
    for path in paths:
        path.unlink(missing_ok=True)
    return bool(paths)


def _has_nodal_values(operators: Operators) -> bool:
    fields = subspaces(operators.states.space) + subspaces(operators.controls.space)
    return all(is_lagrange(field.space) or is_real(field.space) for field in fields)


def digest(points: Array) -> str:
    """Name an array by its content."""
    return hashlib.sha256(np.ascontiguousarray(points).tobytes()).hexdigest()[:24]


def _fingerprint(operators: Operators) -> tuple[list[str], Array, Array]:
    """Return the θ, each term applied to random vectors, and the size of its rounding errors."""
    points = operators.problem.parameters.sobol(0 if operators.is_affine else 2)
    labels, *parts = _terms(operators)
    others = [_terms(operators.at(point))[1:] for point in points]
    probes, scales = map(np.concatenate, zip(parts, *others, strict=True))
    return labels, probes, scales


def _terms(operators: Operators) -> tuple[list[str], Array, Array]:
    comm, system, states = operators.comm, operators.system, operators.states
    parameters, outputs = operators.problem.parameters, system.outputs
    labels = [str(parameters.bounds.tolist()), str(parameters.centre), *outputs.names]
    # Scaling by the diagonal lets the softest cell count as much as the stiffest.
    stiff = sum(np.abs(diagonal(term)) for term in system.stiffness.terms) + diagonal(
        operators.mass
    )
    vectors = [noise(operators.controls.keys, 3)]
    vectors += [noise(states.keys, seed) / np.sqrt(stiff) for seed in (1, 2)]
    summands = []
    for row, column, _, matrix, is_transposed in system.blocks():
        if not is_transposed:
            labels.append(str(matrix.thetas))
            summands += [vectors[row] * apply(term, vectors[column]) for term in matrix.terms]
    everywhere = noise(Dofs(states.space, np.ones_like(states.free)).keys, 4)
    summands += [everywhere * apply(term, vectors[0]) for term in operators.extension.terms]
    affines = (*system.right, *outputs.on, operators.lift)
    for affine, vector in zip(affines, (*vectors, *vectors, everywhere), strict=True):
        labels.append(str(affine.thetas))
        summands += [row * vector for term in affine.terms for row in np.atleast_2d(term)]
    labels.append(str(outputs.offset.thetas))
    summands += [np.array([value * (comm.rank == 0)]) for value in outputs.offset.terms.ravel()]
    for point in parameters.sobol(2) if operators.limits else ():
        assert operators.limits is not None
        box = operators.limits.terms.at(point[None])[0]
        for values in (box.low, box.high, box.weights):
            is_finite = np.isfinite(values)
            summands += [vectors[0] * np.where(is_finite, values, 0.0), vectors[0] * is_finite]
    probes = np.array([comm.allreduce(values.sum()) for values in summands])
    return labels, probes, np.array([norm(comm, values) for values in summands])
