"""The main job, as a function."""

import fx_l2rom.distributed  # noqa: F401  (starts MPI before DOLFINx is loaded)
