"""The assembled optimality system, and the ways to solve it."""

import fx_l2rom.distributed  # noqa: F401  (starts MPI before DOLFINx is loaded)
