"""A mesh file, distributed over the ranks with its tags."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI
import basix.ufl
import numpy as np
import ufl
from dolfinx import default_real_type, graph, mesh
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from fx_l2rom.distributed.parallel import collective
from fx_l2rom.fem_io.mesh_files.elements import CheckedMesh, Indices, checked
from fx_l2rom.fem_io.mesh_files.files import read_files
from fx_l2rom.io.text import FilePath, reading

_TAGS = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def read_mesh(
    path: FilePath,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: FilePath | Sequence[FilePath] | None = None,
) -> MeshData:
    """Read a mesh with its tags. Collective.

    Parameters
    ----------
    path
        Gmsh, XDMF, DOLFIN XML, or any other format that meshio reads. The cells are triangles,
        quadrilaterals, tetrahedra or hexahedra of first or second order. A mesh in z = 0 is 2D.
    comm
        The ranks that share the mesh. Rank 0 reads the file.
    tags
        A file that tags this mesh's cells or facets, or several. For NAME.xml the default is
        NAME_physical_region.xml and NAME_facet_region.xml, where they exist.

    Returns
    -------
    dolfinx.io.gmsh.MeshData
        ``mesh``; ``cell_tags``, ``facet_tags``, ``ridge_tags`` and ``peak_tags``, each None if
        nothing is tagged; and ``physical_groups``, which maps a name to its ``dim`` and ``tag``.
    """
    others = [tags] if isinstance(tags, str | os.PathLike) else tags
    with collective(comm):
        file = (
            read_files(Path(path), others if others is None else [*map(Path, others)])
            if comm.rank == 0
            else None
        )
        with reading(path):
            whole = file and checked(file)
    empty: CheckedMesh = comm.bcast(whole and whole.emptied())
    part = whole or empty

    points = part.points.astype(default_real_type)
    element = basix.ufl.element(
        "Lagrange", part.shape, part.degree, shape=points.shape[1:], dtype=default_real_type
    )
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    cells = np.ascontiguousarray(part.cells)
    domain = mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
    found = dict.fromkeys(_TAGS)
    for dimension, (nodes, values) in part.tags.items():
        name = _TAGS[domain.topology.dim - dimension]
        found[name] = _distribute_tags(domain, dimension, nodes, values, name)
    groups = {name: PhysicalGroup(*group) for name, group in part.groups.items()}
    return MeshData(domain, physical_groups=groups, **found)


def _distribute_tags(
    domain: mesh.Mesh, dimension: int, nodes: Indices, values: Indices, name: str
) -> mesh.MeshTags:
    domain.topology.create_connectivity(dimension, domain.topology.dim)
    entities, local = distribute_entity_data(
        domain, dimension, np.ascontiguousarray(nodes), values.astype(np.int32)
    )
    tags = mesh.meshtags_from_entities(domain, dimension, graph.adjacencylist(entities), local)
    tags.name = name
    return tags
