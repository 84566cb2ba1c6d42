"""Each format holds [[1, 2, 3], [4, 5, 6]] in its own way."""

import base64
import io
import sys
import zlib

import h5py
import meshio
import numpy as np
import pytest
import tifffile
from PIL import Image

from fx_l2rom.io.arrays import read_array

GRID = np.array([[1.0, 2, 3], [4, 5, 6]])
ESRI = "NCOLS 3\nnrows 2\nxllcenter 5\nyllcenter 5\ncellsize 10\n"
ROWS = [(x, y, GRID[y, x]) for x in (2, 0, 1) for y in (1, 0)]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(header, line):
    return header + "".join(f"\n{line.format(*row)}" for row in ROWS)


def vti(array, attributes="", end=""):
    return (
        f'<VTKFile type="ImageData" {attributes}><ImageData><Piece Extent="0 3 0 2 0 0"><CellData>'
        f'<DataArray type="Float64" Name="k" {array}</CellData></Piece></ImageData>{end}</VTKFile>'
    )


def encoded(*parts):
    return "".join(base64.b64encode(np.asarray(part).tobytes()).decode() for part in parts)


def picture(values, kind, **options):
    stream = io.BytesIO()
    Image.fromarray(values).save(stream, kind, **options)
    return stream.getvalue()


PACKED = np.frombuffer(zlib.compress(GRID.tobytes()), "u1")
UPRIGHT = GRID[::-1].astype("u1")
FILES = [
    ESRI + "4 5 6\n1 2 3",
    ESRI + "NODATA_value -9999\n4 5\n6 1 2 3",
    "3 2 1\n1\nfacies\n1\n2\n3\n4\n5\n6",
    table('"k","Points:0","Points:1","Points:2"', "{2},{0},{1},0"),
    "rock (3x2x1)\n1\nperm\n1\n2\n3\n4\n5\n6",
    "\n1 3 2 1\nperm in mD\n1\n2\n3\n4\n5\n6",
    table("wells\n3\nXlocation\nYlocation\nperm", "{} {} {}"),
    table("x (m),y (m),k", "{},{},{}"),
    table("id;perm;J;I", "7;{2};{1};{0}"),
    table("x,y,k,remark\nm,m,mD,-", "{},{},{},fine"),
    table("# x y z", "{} {} {}"),
    table(",x,y,z,k", "0,{},{},9,{}"),
    "row,c1,c2,c3\n1,1,2,3\n2,4,5,6",
    ",0,1,2\n0,1,2,3\n1,4,5,6",
    "0,1,2\n1,2,3\n4,5,6",
    '"","V1","V2","V3"\n"1",1,2,3\n"2",4,5,6',
    '"V1" "V2" "V3"\n"north" 1 2 3\n"south" 4 5 6',
    "y,5,15,25\n15,4,5,6\n5,1,2,3",
    "Exported 2024-01-31 12:00\n1 2 3\n4 5 6",
    vti('format="ascii">1 2 3 4 5 6</DataArray>'),
    vti(f'format="binary">{encoded(np.uint32(48), GRID)}</DataArray>'),
    vti(
        f'format="binary">{encoded(np.array([1, 48, 48, len(PACKED)], "u8"), PACKED)}</DataArray>',
        'header_type="UInt64" compressor="vtkZLibDataCompressor"',
    ),
    vti('format="appended" offset="0"/>', end='<AppendedData encoding="raw">_@</AppendedData>')
    .encode()
    .replace(b"@", np.uint32(48).tobytes() + GRID.tobytes()),
    "# vtk DataFile Version 3.0\nk\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 4 3 1\nORIGIN 0 0 "
    "0\nSPACING 1 1 1\nCELL_DATA 6\nSCALARS k float 1\nLOOKUP_TABLE default\n1 2 3 4 5 6\n",
    picture(UPRIGHT, "PNG"),
    picture(UPRIGHT.astype("u2"), "PNG"),
    picture(np.dstack([UPRIGHT] * 3), "BMP"),
    picture(UPRIGHT.astype("f4"), "TIFF"),
    picture(UPRIGHT, "TIFF", compression="tiff_lzw"),
]


@pytest.mark.parametrize("content", FILES, ids=range(len(FILES)))
def test_row_zero_is_the_lowest(read, content):
    assert np.array_equal(np.squeeze(read(content, positive=True)), GRID)


def test_a_guess_is_never_silent(read):
    with pytest.warns(UserWarning, match="taken for x, y and a value"):
        assert np.array_equal(read(table("", "{} {} {}")), GRID)


def test_a_shape_tells_an_empty_last_column_from_the_end_of_a_line(read):
    with pytest.raises(ValueError, match="the last column is empty"):
        read("1,2,\n4,5,")
    assert np.array_equal(read("1,2,\n4,5,", shape=(2, 2)), GRID[:, :2])
    assert read("1,2,\n4,5,", shape=(2, 3), fill=9)[:, 2].tolist() == [9, 9]


@pytest.mark.parametrize(
    "content",
    [
        ESRI + "nodata_value -3.4028235e38\n4 -3.40282e38 6\n1 2 3",
        ESRI + "4 -9999 6\n1 2 3",
        "k\n1 3 2 1\nk\n1\n2\n3\n4\n-999\n6",
        table("x,y,k", "{},{},{}").replace("\n1,1,5.0", ""),
        "1,2,3\n4,,6",
        "1 2 3\n4 NA 6",
        "1 2 3\n4 0 6",
        picture(np.dstack([UPRIGHT, 255 * (UPRIGHT != 5)]).astype("u1"), "PNG"),
    ],
    ids=range(8),
)
def test_holes_are_filled_or_else_refused(read, content):
    assert np.array_equal(np.squeeze(read(content, positive=True, fill=5)), GRID)
    with pytest.raises(ValueError, match="fill= or --fill"):
        read(content, positive=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("nx 3\nny 2\n1 2 3\n4 5 6", "line 1: 'nx 3' looks like a header"),
        ("scale = 1e-3\n1 2 3 4\n4 5 6 7", "looks like a header"),
        ("depth,phi,perm\n1,2,3\n4,5,6", "looks like a table"),
        ("1 2.5 3\n2 7.5 6\n3 1.5 2", "looks like an index"),
        ("2 2\n1 2\n3 4", "looks like the grid's size"),
        ("a,b,c\n1,2,\n4,5,", "line 2, value 3: the value is missing"),
        (table("x,y,k,phi", "{},{},{},1"), "several arrays \\('k', 'phi'\\)"),
        (table("x,y,k", "{},{},{}") + "\n0,0,9", "several values at"),
        (ESRI + "1 2 3 4 5", "announces 2 rows of 3, but 5"),
        (ESRI + "rotation 30\n1 2 3 4 5 6", "does not belong in an ESRI header"),
        ("DSAA\n3 2\n0 1\n0 1\n1 6\n1 2 3\n4 5 6", "a Surfer grid.*gdal_translate"),
        (b"CDF\x01\0\0", "classic NetCDF"),
        (picture(np.dstack([UPRIGHT, UPRIGHT, 0 * UPRIGHT]), "PNG"), "a colour image"),
        (vti('format="ascii">1 2 3</DataArray>'), "not a readable VTK"),
        (
            "# vtk DataFile Version 3.0\nk\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 9999 9999 "
            "999\nORIGIN 0 0 0\nSPACING 1 1 1\n",
            "the limit is",
        ),
    ],
    ids=range(15),
)
def test_an_unknown_layout_is_refused_with_what_it_looks_like(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_hdf5_with_groups_and_netcdf_s_conventions(tmp_path):
    with h5py.File(path := tmp_path / "rock.nc", "w") as file:
        file["rock/porosity"], file["k"] = GRID / 10, np.array([[40, -1, 60], [10, 20, 30]], "i2")
        file["k"].attrs.update(_FillValue=-1, scale_factor=0.1)
        for axis, (name, values) in enumerate({"y": [15, 5], "x": [1, 2, 3]}.items()):
            file[name] = values
            file["k"].dims[axis].attach_scale(file[name])
    assert read_array(path, key="k", fill=5) == pytest.approx(GRID)
    assert np.array_equal(read_array(path, key="porosity"), GRID / 10)
    with pytest.raises(ValueError, match="several arrays \\('k', 'rock/porosity'\\)"):
        read_array(path)


def test_cells_of_a_mesh_that_are_boxes_give_a_grid_with_their_widths(tmp_path):
    points = [[x, y, 0.0] for y in (0, 1, 4) for x in (0, 1, 3, 8)]
    cells = [[k, k + 1, k + 5, k + 4] for k in (6, 5, 4, 2, 1, 0)]
    meshio.write_points_cells(
        tmp_path / "k.vtu", points, [("quad", cells)], cell_data={"k": [GRID.ravel()[::-1]]}
    )
    found = read_array(tmp_path / "k.vtu")
    assert np.array_equal(found, GRID)
    assert [each.tolist() for each in found.place.edges] == [[0, 1, 4], [0, 1, 3, 8]]


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "k.tif", np.stack([UPRIGHT, 2 * UPRIGHT]), photometric="minisblack")
    monkeypatch.setitem(sys.modules, "tifffile", None)
    assert np.array_equal(read_array(tmp_path / "k.tif"), [GRID, 2 * GRID])
    monkeypatch.setitem(sys.modules, "PIL", None)
    with pytest.raises(ValueError, match=r"fx_l2rom\[images\]"):
        read_array(tmp_path / "k.tif")


def test_three_components_of_spe10_s_size_need_only_a_layer(read, monkeypatch):
    monkeypatch.setattr("fx_l2rom.io.delimited.SPE10", (2, 2, 3))
    text = "".join(f"{k}\t" + "\n" * (k % 6 == 5) for k in range(36))
    assert np.array_equal(read(text, layer=1), 5 + GRID)
    assert np.array_equal(read(text, key="kz")[0], 23 + GRID)
    with pytest.raises(ValueError, match="looks like SPE10's permeability; give layer="):
        read(text)
