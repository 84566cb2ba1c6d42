"""A mesh file, distributed over the ranks with its tags."""

import re
from pathlib import Path

from mpi4py import MPI
import basix.ufl
import numpy as np
import ufl
from dolfinx import default_real_type, graph, mesh
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from fx_l2rom.distributed.parallel import collective
from fx_l2rom.fem_io.mesh_files.elements import CheckedMesh, Indices, MeshFile, checked
from fx_l2rom.fem_io.mesh_files.gmsh import read_gmsh
from fx_l2rom.fem_io.mesh_files.xdmf import read_xdmf
from fx_l2rom.io.text import FilePath, read_lines, reading

_TAGS = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def read_mesh(path: FilePath, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a Gmsh or XDMF mesh with its tags. Collective.

    Parameters
    ----------
    path
        Gmsh 2.2 or 4.1, text or binary, or XDMF with inline or HDF5 data. The cells are triangles,
        quadrilaterals, tetrahedra or hexahedra of first or second order. A mesh in z = 0 is 2D.
    comm
        The ranks that share the mesh. Rank 0 reads the file.

    Returns
    -------
    dolfinx.io.gmsh.MeshData
        ``mesh``; ``cell_tags``, ``facet_tags``, ``ridge_tags`` and ``peak_tags``, each None if
        nothing is tagged; and ``physical_groups``, which maps a name to its ``dim`` and ``tag``.
    """
    with collective(comm), reading(path):
        whole = checked(_read_file(Path(path))) if comm.rank == 0 else None
    empty: CheckedMesh = comm.bcast(whole and whole.emptied())
    part = whole or empty

    points = part.points.astype(default_real_type)
    element = basix.ufl.element(
        "Lagrange", part.shape, part.degree, shape=points.shape[1:], dtype=default_real_type
    )
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    cells = np.ascontiguousarray(part.cells)
    domain = mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
    tags = dict.fromkeys(_TAGS)
    for dimension, (nodes, values) in part.tags.items():
        name = _TAGS[domain.topology.dim - dimension]
        tags[name] = _distribute_tags(domain, dimension, nodes, values, name)
    groups = {name: PhysicalGroup(*group) for name, group in part.groups.items()}
    return MeshData(domain, physical_groups=groups, **tags)


def _read_file(path: Path) -> MeshFile:
    with path.open("rb") as stream:
        if re.search(rb"\$MeshFormat\s+\S+ +1 ", stream.read(4096)):
            return read_gmsh(path.read_bytes(), binary=True)
    text = "\n".join(filter(None, map(str.strip, read_lines(path)))) + "\n"
    if "<Xdmf" in text[:4096]:
        return read_xdmf(text, path.parent)
    if "$MeshFormat" in text[:4096]:
        return read_gmsh(text[text.index("$MeshFormat") :].encode(), binary=False)
    raise ValueError("this is neither a Gmsh (.msh) nor an XDMF mesh")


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
