"""The problem as the user states it in UFL, and its affine split."""

import fx_l2rom.distributed  # noqa: F401  (starts MPI before DOLFINx is loaded)
