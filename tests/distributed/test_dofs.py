from mpi4py import MPI
import numpy as np
import pytest
from dolfinx import fem, mesh

from fx_l2rom.distributed import dofs

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize(
    ("cells", "move"),
    [
        ((4, 300), lambda x: x * [1, 1e3, 0]),
        ((1, 1200), lambda x: x + np.array([5e5, 5e6, 0])),
        ((40, 30), lambda x: x**4),
        ((1, 2, 600), lambda x: x * [1, 1, 1e4]),
        ((1, 1), lambda x: x),
    ],
    ids=["tall", "one column", "graded", "borehole", "one cell"],
)
def test_cells_are_sorted_by_their_midpoints_in_equal_shares(cells, move, monkeypatch):
    if len(cells) == 2:
        domain = mesh.create_unit_square(COMM, *cells, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(COMM, *cells, mesh.CellType.hexahedron)
    owned = domain.topology.index_map(len(cells)).size_local
    middles = domain.geometry.x[domain.geometry.dofmaps[0][:owned], : len(cells)].mean(axis=1)
    expected = np.ravel_multi_index((middles * cells).astype(int).T, cells)
    domain.geometry.x[:] = move(domain.geometry.x)
    received, exchange = [], dofs.exchange

    def counted(*arguments):
        results = exchange(*arguments)
        received.append(len(results[0]))
        return results

    monkeypatch.setattr(dofs, "exchange", counted)
    keys = dofs.Dofs(fem.functionspace(domain, ("DG", 0)), np.ones(owned, dtype=bool)).cell_keys
    np.testing.assert_array_equal(keys, expected)
    assert received[0] <= 1.25 * np.prod(cells) / COMM.size + 1
