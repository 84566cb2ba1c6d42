"""Reduced models by projection onto snapshots."""

import fx_l2rom.distributed  # noqa: F401  (starts MPI before DOLFINx is loaded)
