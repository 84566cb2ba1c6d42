"""An optimal state, control and adjoint in one file for ParaView."""

import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from fx_l2rom.distributed.parallel import on_root
from fx_l2rom.distributed.subspaces import is_real, owned_size, subspaces
from fx_l2rom.io.text import FilePath
from fx_l2rom.reduced.model import FIELD_NAMES
from fx_l2rom.reduced.solution import Solution


class _UnfitError(ValueError):
    """The format cannot hold the fields."""


def write_solution(path: FilePath, solution: Solution[fem.Function]) -> None:
    """Write the fields "state", "control" and "adjoint" for ParaView. Collective.

    The fields of a mixed space are numbered, as "state_0" and "state_1". A control of a few numbers
    is written as constant on the mesh. Under bounds there is a field "active" too.

    Parameters
    ----------
    path
        ``NAME.bp`` (VTX) holds Lagrange fields of any degree. ``NAME.xdmf``, with ``NAME.h5``
        beside it, holds piecewise constants and continuous fields up to degree 2.
        Missing folders are made, and an existing file is replaced.
    solution
        What a model's ``solve`` returned.
    """
    path = Path(path)
    if path.suffix not in (".bp", ".xdmf"):
        raise ValueError(f"{path}: the name must end in .bp (VTX) or .xdmf")
    fields = {name: getattr(solution, name) for name in (*FIELD_NAMES, "active")}
    fields = {name: field for name, field in fields.items() if field is not None}
    if not fields or not all(isinstance(field, fem.Function) for field in fields.values()):
        raise TypeError("the solution must hold DOLFINx functions; a loaded model gives arrays")
    mesh = next(iter(fields.values())).function_space.mesh
    if any(field.function_space.mesh is not mesh for field in fields.values()):
        raise ValueError("the state, control and adjoint must lie on one mesh")

    fields = {label: part for name, field in fields.items() for label, part in parts(name, field)}
    # A file has one set of points, so all but piecewise constants go into a space that holds each.
    elements = [field.function_space.ufl_element() for field in fields.values()]
    nodal = [element for element in elements if element.embedded_superdegree != 0]
    mesh_degree = mesh.geometry.cmaps[0].degree
    degree = max([mesh_degree, *(element.embedded_superdegree for element in nodal)])
    family = "DG" if any(element.sobolev_space.name != "H1" for element in nodal) else "Lagrange"
    if path.suffix == ".xdmf":
        if family != "Lagrange" or degree > 2:
            kind = f"fields of degree {degree}"
            if family != "Lagrange":
                kind = "fields that vary in a cell and jump between cells, as DG and RT do"
            raise _UnfitError(
                f"{path}: XDMF cannot hold {kind}; write {path.with_suffix('.bp').name} instead"
            )
        # XDMF keeps values at the mesh's own nodes, so P2 needs a mesh of second order.
        if degree > mesh_degree:
            shape, dtype = mesh.topology.cell_type, mesh.geometry.x.dtype
            mesh = fem.interpolate_geometry(mesh, fem.coordinate_element(shape, 2, dtype=dtype))
    copies = [_copy(field, name, mesh, (family, degree)) for name, field in fields.items()]

    on_root(mesh.comm, lambda: _check_writable(path))
    if path.suffix == ".bp":
        with io.VTXWriter(mesh.comm, path, copies, engine="BP4") as writer:
            writer.write(0.0)
    else:
        with io.XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
            for copy in copies:
                file.write_function(copy)
        on_root(mesh.comm, lambda: _merge_grids(path))


def write_any(stem: Path, solution: Solution[fem.Function]) -> str:
    """Write XDMF, or VTX for fields that XDMF cannot hold, and return the file's name."""
    try:
        write_solution(path := stem.with_suffix(".xdmf"), solution)
    except _UnfitError:
        write_solution(path := stem.with_suffix(".bp"), solution)
    return path.name


def parts(name: str, function: fem.Function) -> list[tuple[str, fem.Function]]:
    """Take a mixed function apart, into NAME_0, NAME_1 and so on."""
    fields = subspaces(function.function_space)
    if len(fields) == 1:
        return [(name, function)]
    copies = [fem.Function(field.space) for field in fields]
    for copy, field in zip(copies, fields, strict=True):
        copy.x.array[:] = function.x.array[field.entries]
    return [(f"{name}_{k}", copy) for k, copy in enumerate(copies)]


def _copy(field: fem.Function, name: str, mesh: Mesh, nodal: tuple[str, int]) -> fem.Function:
    """The field in the file's element, on a mesh with the same topology and so the same dofs."""
    space = field.function_space
    element = ("DG", 0) if space.ufl_element().embedded_superdegree == 0 else nodal
    values = fem.Function(fem.functionspace(space.mesh, (*element, field.ufl_shape)))
    if is_real(space):
        numbers = space.mesh.comm.allgather(field.x.array[: owned_size(space)])
        values.x.array.reshape(-1, space.value_size)[:] = np.concatenate(numbers)
    else:
        values.interpolate(field)
    values.x.scatter_forward()
    return fem.Function(fem.functionspace(mesh, (*element, field.ufl_shape)), values.x, name=name)


def _merge_grids(path: Path) -> None:
    """Put all fields on the mesh's grid. DOLFINx's grid for each crashes VTK's XDMF reader."""
    tree = ElementTree.parse(path)
    domain = tree.findall("Domain")[0]
    for series in domain[1:]:
        domain[0].extend(series.iter("Attribute"))
        domain.remove(series)
    ElementTree.indent(tree)
    tree.write(path, encoding="utf-8", xml_declaration=True)


def _check_writable(path: Path) -> None:
    """The writers fail on some ranks only, so find the usual causes before they start."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".bp":
        path.mkdir(exist_ok=True)
    tempfile.TemporaryFile(dir=path if path.suffix == ".bp" else path.parent).close()
    for file in (path, path.with_suffix(".h5")) if path.suffix == ".xdmf" else ():
        if file.exists():
            file.open("ab").close()
