import gzip
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI
import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from fx_l2rom.distributed.parallel import on_root
from fx_l2rom.fem_io.fields import by_tag
from fx_l2rom.fem_io.meshes import read_mesh
from support import mpirun

WORLD = MPI.COMM_WORLD

# The unit square as two triangles. Node 9 is unused, and the second triangle is in no group.
NAMES = '$PhysicalNames\n2\n1 5 "lower side"\n2 7 "rock"\n$EndPhysicalNames\n'
V2 = f"""$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{NAMES}$Nodes\n5
1 0 0 0\n9 5 5 5\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n$Elements\n3
1 1 2 5 1 1 2\n2 2 2 7 1 1 2 3\n3 2 2 0 2 1 3 4\n$EndElements\n"""
V4 = f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{NAMES}$Entities\n0 1 2 0
1 0 0 0 1 0 0 1 5 0\n1 0 0 0 1 1 0 1 7 0\n2 0 0 0 1 1 0 0 0\n$EndEntities
$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes
$Elements\n3 3 1 3\n1 1 1 1\n1 1 2\n2 1 2 1\n2 1 2 3\n2 2 2 1\n3 1 3 4\n$EndElements\n"""

# Gmsh's element type, and its reference nodes in units of one half, as its manual numbers them.
HEXAHEDRON = "000 200 220 020 002 202 222 022 "
ELEMENTS = {
    2: "000 200 020",
    9: "000 200 020 100 110 010",
    3: "000 200 220 020",
    10: "000 200 220 020 100 210 120 010 110",
    4: "000 200 020 002",
    11: "000 200 020 002 100 110 010 001 011 101",
    5: HEXAHEDRON,
    12: HEXAHEDRON + "100 010 001 210 201 120 221 021 102 012 212 122 110 101 011 211 121 112 111",
}


def written(folder, content):
    path = folder / "mesh.msh"
    on_root(WORLD, lambda: path.write_bytes(content.encode() if type(content) is str else content))
    return path


def midpoints(domain, tags, tag):
    """The midpoints of all entities with this tag, sorted."""
    found = tags.find(tag)
    owned = found[found < domain.topology.index_map(tags.dim).size_local]
    points = np.concatenate(WORLD.allgather(mesh.compute_midpoints(domain, tags.dim, owned)))
    return sorted(points.round(9).tolist())


def check_square(data):
    assert (data.mesh.topology.dim, data.mesh.geometry.dim) == (2, 2)
    assert data.mesh.topology.index_map(2).size_global == 2
    assert data.mesh.geometry.index_map().size_global == 4
    assert data.physical_groups == {"lower side": (1, 5), "rock": (2, 7)}
    assert midpoints(data.mesh, data.facet_tags, 5) == [[0.5, 0, 0]]
    assert np.allclose(midpoints(data.mesh, data.cell_tags, 7), [[2 / 3, 1 / 3, 0]])
    assert set(data.cell_tags.values) <= {7}


@pytest.mark.parametrize("text", [V2, V4], ids=["2.2", "4.1"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_gmsh_text_with_physical_groups(tmp_path, text):
    check_square(read_mesh(written(tmp_path, text)))
    check_square(read_mesh(written(tmp_path, text.replace("\n", "\r\n").encode("utf-16"))))


@pytest.mark.parametrize(
    ("kind", "options"), [("gmsh22", {}), ("xdmf", {}), ("xdmf", {"data_format": "XML"})]
)
def test_binary_gmsh_and_xdmf_converted_from_it(tmp_path, kind, options):
    path = tmp_path / "converted"
    meshio.write(path, meshio.gmsh.read(written(tmp_path, V2)), kind, **options)
    data = read_mesh(path)
    groups = {"lower side": (1, 5), "rock": (2, 7)}  # meshio writes no names to XDMF.
    check_square(data._replace(physical_groups=groups) if kind == "xdmf" else data)


def test_binary_gmsh_4(tmp_path):
    source = meshio.gmsh.read(written(tmp_path, V4.replace("1 1 0 0 0\n", "1 1 0 1 8 0\n")))
    source.point_data["gmsh:dim_tags"] = np.array([[1, 1], [1, 1], [2, 1], [2, 2]])
    source.cell_sets = {}
    meshio.gmsh.write(tmp_path / "binary.msh", source, "4.1", binary=True)
    data = read_mesh(tmp_path / "binary.msh")
    assert midpoints(data.mesh, data.facet_tags, 5) == [[0.5, 0, 0]]
    assert np.allclose(midpoints(data.mesh, data.cell_tags, 8), [[1 / 3, 2 / 3, 0]])


@pytest.mark.parametrize("kind", ELEMENTS)
def test_each_element_has_its_nodes_in_the_right_order(tmp_path, kind):
    words = ELEMENTS[kind].split()
    nodes = "".join(f"{i} {' '.join(word)}\n" for i, word in enumerate(words, 1))
    cell = " ".join(str(i + 1) for i in range(len(words)))
    text = (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(words)}\n{nodes}$EndNodes\n"
        f"$Elements\n1\n1 {kind} 2 4 1 {cell}\n$EndElements\n"
    )
    data = read_mesh(written(tmp_path, text))
    geometry = data.mesh.geometry
    reference = data.mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    assert len(reference) == len(words)
    for nodes in geometry.dofmaps[0]:
        assert np.array_equal(geometry.x[nodes, : geometry.dim], 2 * reference)
    assert WORLD.allreduce(data.cell_tags.values.tolist()) == [4]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_xdmf_from_dolfinx_under_any_name_with_its_tags(tmp_path, encoding, cell, degree):
    def write():
        box = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, cell)
        box = fem.interpolate_geometry(box, fem.coordinate_element(cell, degree))
        box.name = "my part"
        box.topology.create_connectivity(2, 3)
        with io.XDMFFile(box.comm, path, "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
            file.write_mesh(box)
            for dim, where in (3, lambda x: x[0] < 0.6), (2, lambda x: x[2] > 0.9):
                found = np.sort(mesh.locate_entities(box, dim, where))
                tags = mesh.meshtags(box, dim, found, 10 + dim)
                tags.name = f"marks {dim}"
                file.write_meshtags(tags, box.geometry)
                expected[dim] = sorted(mesh.compute_midpoints(box, dim, found).round(9).tolist())
        return expected

    path, expected = tmp_path / "box.xdmf", {}
    expected = on_root(WORLD, write)
    data = read_mesh(path)
    assert data.mesh.geometry.cmaps[0].degree == degree
    assert midpoints(data.mesh, data.cell_tags, 13) == expected[3]
    assert midpoints(data.mesh, data.facet_tags, 12) == expected[2]


def test_a_cell_in_two_groups_is_one_cell_with_the_smaller_groups_tag(tmp_path):
    twice = V2.replace("$Elements\n3", "$Elements\n4").replace(
        "3 2 2 0", "4 2 2 1 1 1 2 3\n3 2 2 1"
    )
    for text in twice, V4.replace("0 1 7 0", "0 2 1 7 0").replace("1 1 0 0 0\n", "1 1 0 1 1 0\n"):
        with pytest.warns(UserWarning, match="groups 1 are in other groups too"):
            data = read_mesh(written(tmp_path, text))
        assert sorted(data.cell_tags.values) == [1, 7]


def test_a_tagged_line_that_is_no_edge_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="'lower side' are not part of any cell"):
        read_mesh(written(tmp_path, V2.replace("5 1 1 2", "5 1 2 4")))


POINTS = np.array([[x, y] for y in range(4) for x in range(4)]) / 3
CORNERS = np.array([5, 0, 9, 2, 4, 10, 1, 8, 6])[:, None]
TRIANGLES = np.vstack([CORNERS + np.array([5, 1, 0]), CORNERS + np.array([0, 4, 5])])
LEFT, ROCK = [[0, 4], [4, 8], [8, 12]], np.repeat([7, 8], 9)


def check_sides(data):
    assert data.mesh.topology.index_map(2).size_global == 18
    assert np.allclose(midpoints(data.mesh, data.facet_tags, 5), [[0, y / 6, 0] for y in (1, 3, 5)])
    assert len(midpoints(data.mesh, data.cell_tags, 7)) == 9


def test_tags_in_other_files_are_matched_by_their_coordinates(tmp_path):
    def write():
        for name, points, kind, cells, tags in (
            ("mesh", np.vstack([[9, 9], POINTS]), "triangle", TRIANGLES + 1, 0 * ROCK),
            ("cells", POINTS, "triangle", TRIANGLES[::-1], ROCK[::-1]),
            ("facets", POINTS[::-1], "line", 15 - np.array(LEFT), [5.0] * 3),
            ("foreign", POINTS + 0.1, "line", LEFT, [5] * 3),
        ):
            meshio.write_points_cells(
                tmp_path / f"{name}.xdmf", points, [(kind, cells)], cell_data={"f": [tags]}
            )

    on_root(WORLD, write)
    check_sides(
        read_mesh(tmp_path / "mesh.xdmf", tags=[tmp_path / "cells.xdmf", tmp_path / "facets.xdmf"])
    )
    with pytest.raises(
        ValueError, match="foreign.xdmf: it has a node at .* where the mesh has none"
    ):
        read_mesh(tmp_path / "mesh.xdmf", tags=tmp_path / "foreign.xdmf")


def test_tags_that_dolfinx_wrote_without_their_mesh(tmp_path):
    domain = mesh.create_unit_square(WORLD, 3, 3)
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    with io.XDMFFile(WORLD, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(domain)
    with io.XDMFFile(WORLD, tmp_path / "tags.xdmf", "w") as file:
        file.write_meshtags(mesh.meshtags(domain, 1, left, 5), domain.geometry)
    data = read_mesh(tmp_path / "mesh.xdmf", tags=tmp_path / "tags.xdmf")
    assert np.allclose(midpoints(data.mesh, data.facet_tags, 5), [[0, y / 6, 0] for y in (1, 3, 5)])


@pytest.mark.parametrize("form", ["by cell", "as met", "sorted"])
def test_dolfin_xml_with_its_marker_files(tmp_path, form):
    def listed(values, dimension):
        entities = "".join(f'<entity index="{k}" value="{v}"/>' for k, v in enumerate(values))
        return f'<mesh_function type="uint" dim="{dimension}">{entities}</mesh_function>'

    # Facet i of a cell lies opposite the i-th lowest of its vertices.
    facets = [
        sorted(set(cell) - {vertex}) for cell in TRIANGLES.tolist() for vertex in sorted(cell)
    ]
    if form == "by cell":
        values = (
            f'<value cell_index="{k // 3}" local_entity="{k % 3}" value="{5 * (f in LEFT)}"/>'
            for k, f in enumerate(facets)
        )
        markers = f'<mesh_value_collection dim="1">{"".join(values)}</mesh_value_collection>'
        markers = f"<mesh_function>{markers}</mesh_function>"
    else:
        distinct = [list(each) for each in dict.fromkeys(map(tuple, facets))]
        markers = listed(
            [5 * (f in LEFT) for f in (sorted(distinct) if form == "sorted" else distinct)], 1
        )
    vertices = "".join(f'<vertex index="{k}" x="{x}" y="{y}"/>' for k, (x, y) in enumerate(POINTS))
    cells = "".join(
        f'<triangle index="{k}" v0="{a}" v1="{b}" v2="{c}"/>'
        for k, (a, b, c) in enumerate(TRIANGLES)
    )
    whole = f"<vertices>{vertices}</vertices><cells>{cells}</cells>"
    whole = f'<mesh celltype="triangle" dim="2">{whole}</mesh>'
    for end, text in {
        "": whole,
        "_physical_region": listed(ROCK, 2),
        "_facet_region": markers,
    }.items():
        (tmp_path / f"block{end}.xml.gz").write_bytes(
            gzip.compress(f"<dolfin>{text}</dolfin>".encode())
        )
    check_sides(read_mesh(tmp_path / "block.xml.gz"))
    assert read_mesh(tmp_path / "block.xml.gz", tags=[]).facet_tags is None


@pytest.mark.parametrize("name", ["a.vtu", "a.mesh", "a.inp"])
def test_other_formats_of_meshio_keep_their_tags(tmp_path, name):
    blocks, tags = (
        [("triangle", TRIANGLES), ("line", np.array(LEFT))],
        {"cell_data": {"part": [ROCK, np.full(3, 5)]}},
    )
    if name == "a.inp":
        tags = {
            "cell_sets": {
                "rock": [np.arange(9), np.arange(0)],
                "left": [np.arange(0), np.arange(3)],
            }
        }
    meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), blocks, **tags).write(tmp_path / name)
    data = read_mesh(tmp_path / name)
    if name != "a.inp":
        return check_sides(data)
    assert len(midpoints(data.mesh, data.facet_tags, data.physical_groups["left"].tag)) == 3
    assert (
        sorted(by_tag(fem.functionspace(data.mesh, ("DG", 0)), data, {"rock": 2}, 1).x.array)
        == [1] * 9 + [2] * 9
    )


def test_gmsh_binary_with_counts_of_four_bytes(tmp_path):
    def words(*numbers):
        return np.array(numbers, "u4").tobytes()

    nodes = words(1, 3, 1, 3, 2, 1, 0, 3, 1, 2, 3) + np.eye(3).tobytes()
    sections = {
        b"MeshFormat": b"4.1 1 4\n" + words(1),
        b"Nodes": nodes,
        b"Elements": words(1, 1, 1, 1, 2, 1, 2, 1, 1, 1, 2, 3),
    }
    content = b"".join(b"$%s\n%s\n$End%s\n" % (name, data, name) for name, data in sections.items())
    assert (
        sorted(read_mesh(written(tmp_path, content)).mesh.geometry.x.tolist())
        == np.eye(3)[::-1].tolist()
    )


@pytest.mark.parametrize(
    ("name", "message"), [("a.step", "a CAD model.*Gmsh"), ("a.vtu", "not a readable vtu file")]
)
def test_a_refusal_names_the_format_and_a_way_out(tmp_path, name, message):
    (tmp_path / name).write_text("ISO-10303-21;")
    with pytest.raises(ValueError, match=message):
        read_mesh(tmp_path / name)


BROKEN = [
    ("solid cube", "neither a Gmsh"),
    (V2[:-20], "cut short"),
    (V2.replace("1 3 4\n", "1 3 8\n"), "a node that the file does not have"),
    (V2.replace("1 3 4\n", "1 3 3\n"), "names a node twice"),
    (V2.replace("3 1 1 0", "3 1 nan 0"), "NaN"),
    (V2.replace("3 2 2 0 2 1", "3 3 2 0 2 9 1"), "mixes quad and triangle"),
    (V2.replace("3 2 2 0 2 1", "3 7 2 0 2 9 2 1"), "'pyramid' are not supported"),
    (V2.replace("1 1 2 5 1 1 2", "1 2 2 7 1 1 3 9"), "more than two cells share"),
    (V2.replace("$Nodes\n5", "$Nodes\n5000000000"), "announces 5,000,000,000 nodes"),
    (V2.replace("9 5 5 5", "2000000000 5 5 5"), "numbered from 1 to"),
    ("<Xdmf><Domain>", "not a readable XDMF file"),
    ("<Xdmf><Domain/></Xdmf>", "needs one grid"),
]


@pytest.mark.parametrize(("text", "message"), BROKEN, ids=[message for _, message in BROKEN])
def test_a_broken_file_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"mesh.msh: .*{message}"):
        read_mesh(written(tmp_path, text))


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([V2, V4]), st.data())
def test_a_damaged_file_gives_a_mesh_or_a_value_error(tmp_path_factory, text, data):
    digits = st.sampled_from([i for i, letter in enumerate(text) if letter.isdigit()])
    for place in data.draw(st.lists(digits, min_size=1, max_size=2)):
        text = text[:place] + data.draw(st.sampled_from("0123459 -\n")) + text[place + 1 :]
    with suppress(ValueError):
        domain = read_mesh(written(tmp_path_factory.getbasetemp(), text)).mesh
        assert np.isfinite(domain.geometry.x).all()


def test_on_three_ranks(tmp_path):
    result = mpirun(3, __file__, tmp_path, timeout=120)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    test_gmsh_text_with_physical_groups(folder, V4)
    test_tags_in_other_files_are_matched_by_their_coordinates(folder)
    test_each_element_has_its_nodes_in_the_right_order(folder, 12)
    test_xdmf_from_dolfinx_under_any_name_with_its_tags(folder, "HDF5", mesh.CellType.hexahedron, 2)
    for text, message in BROKEN:
        test_a_broken_file_is_refused(folder, text, message)
    with pytest.raises(FileNotFoundError):
        read_mesh(folder / "missing.msh")
