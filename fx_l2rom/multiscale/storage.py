"""The multiscale space in a checkpoint: the basis's entries, by the keys of their rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fx_l2rom.distributed.algebra import from_rows, local_rows
from fx_l2rom.models.checkpoint import Checkpoint
from fx_l2rom.models.setup import Setup
from fx_l2rom.multiscale.coarse import project
from fx_l2rom.multiscale.construction import Construction

_ENTRY = np.dtype([("column", np.int32), ("value", np.float64)])


def save_space(checkpoint: Checkpoint, built: Construction) -> None:
    """Store the basis, and then the facts that say that it is complete."""
    rows, operators = local_rows(built.space.basis), built.space.operators
    entries = np.empty(rows.nnz, dtype=_ENTRY)
    entries["column"], entries["value"] = rows.indices, rows.data
    checkpoint.save("basis", np.repeat(operators.states.keys, np.diff(rows.indptr)), entries)
    facts = {"size": rows.shape[1], "spectra": built.spectra.tolist(), "estimate": built.estimate}
    checkpoint.save_facts("space", facts)


def load_space(checkpoint: Checkpoint, setup: Setup) -> Construction | None:
    """Return the stored space. Without one, drop the solutions that were expressed in it."""
    keys, comm = setup.operators.states.keys, setup.operators.comm
    facts, stored = checkpoint.load_facts("space"), checkpoint.load("basis", keys)
    if facts is None or stored is None:
        checkpoint.forget()
        return None
    (places, entries), size = stored, facts["size"]
    rows = sparse.csr_array(
        (entries["value"], (places, entries["column"])), shape=(len(keys), size)
    )
    basis = from_rows(comm, rows, len(range(comm.rank, size, comm.size)))
    return Construction(project(setup, basis), np.array(facts["spectra"]), facts["estimate"])
