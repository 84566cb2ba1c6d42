"""Fields and meshes, in and out."""

import fx_l2rom.distributed  # noqa: F401  (starts MPI before DOLFINx is loaded)
