"""Full-order models: a trial space with a solver."""

import fx_l2rom.distributed  # noqa: F401  (starts MPI before DOLFINx is loaded)
