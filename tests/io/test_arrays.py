import io
import os
import struct
import subprocess
import sys
import zipfile
import zlib
from contextlib import suppress

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from fx_l2rom.io.arrays import read_array

GRID = np.array([[1.5, 2, 3], [4, 5, 6000]])
CUBE = np.arange(1.0, 25).reshape(2, 3, 4)
OCTAVE = "# Created by Octave\n# name: n\n# type: scalar\n3\n\n# name: k\n# type: {}\n"
quick = settings(max_examples=300, deadline=None, derandomize=True, database=None)


def saved(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


def save_mat73(stream, variables):
    with h5py.File(stream, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file.create_dataset(name, data=array.T, compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    stream.seek(0)
    stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


CONTAINERS = {
    "npz": lambda **arrays: saved(np.savez_compressed, **arrays),
    "v6": lambda **arrays: saved(scipy.io.savemat, arrays),
    "v7": lambda **arrays: saved(scipy.io.savemat, arrays, do_compression=True),
    "v7.3": lambda **arrays: saved(save_mat73, arrays),
}


@pytest.mark.parametrize(
    "content",
    [
        "1.5 2 3\n4 5 6000\n",
        "1.5 2 3\r\n4 5 6000".encode("utf-16"),
        "1.5, 2, 3,\n\n4, 5, 6e3,\n",
        "1,5;2;3\n4;5;6000\n",
        "1,5\t2\t3\n4\t5\t6000\n",
        '"1,5",2,3\n4,5,"6,000.0"\n',
        "Layer 1\n% in mD\n1.5D0 2 3  # first row\n4 5 6.0D+3\n",
        "a,b,c\n1.5,2,3\n4,5,6000\n",
        OCTAVE.format("matrix\n# rows: 2\n# columns: 3\n 1.5 2 3\n 4 5 6000"),
        OCTAVE.format("float matrix\n# ndims: 2\n 2 3\n1.5\n4\n2\n5\n3\n6000"),
    ],
)
def test_text_gives_its_grid(read, content):
    assert np.array_equal(read(content), GRID)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", "u1", ">i8"])
@pytest.mark.parametrize("order", "CF")
def test_any_number_type_and_memory_order(read, dtype, order):
    array = read(saved(np.save, CUBE.astype(dtype, order=order)))
    assert array.dtype == np.float64
    assert np.array_equal(array, CUBE)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_variable_is_chosen_by_key_or_as_the_only_array(read, kind):
    save = CONTAINERS[kind]
    assert np.array_equal(read(save(n=np.ones((1, 1)), k=CUBE.astype("i2"))), CUBE)
    assert np.array_equal(read(save(k=CUBE, phi=GRID), key="PHI"), GRID)
    with pytest.raises(ValueError, match="several arrays \\('k', 'phi'\\).*--key"):
        read(save(k=CUBE, phi=GRID))
    with pytest.raises(ValueError, match="no variable 'x'; the file holds 'k'"):
        read(save(k=CUBE), key="x")
    with pytest.raises(ValueError, match="real numbers"):
        read(save(k=CUBE * 1j), key="k")


def test_shape_refills_row_by_row_and_layer_takes_the_first_axis(read):
    wrapped = CONTAINERS["v7"](k=CUBE.reshape(4, 6))
    assert np.array_equal(read(wrapped, shape=(2, 3, 4), layer=1), CUBE[1])
    assert np.array_equal(read("1.5 2 3 4\n5 6000", shape=(2, 3)), GRID)
    with pytest.warns(UserWarning, match="transpose it instead"):
        read(saved(np.save, GRID), shape=(3, 2))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no numbers"),
        ("1\n2\n3\n4\n", {}, "flat list of 4 values needs shape= or --shape"),
        (CONTAINERS["v7"](k=np.ones(4)), {}, "flat list of 4 values"),
        ("1 2 3", {"shape": (2, 2)}, "needs 4 values, but there are 3"),
        ("1 2 3 4", {"shape": (-2, -2)}, "positive lengths"),
        ("1 2\n3\n", {}, "line 2 has 1 values but line 1 has 2"),
        ("1 2\n3 nan\n", {}, "line 2, value 2: NaN"),
        ("x 2\n3 4\n5 6\n", {}, "line 1, value 1: 'x' is not a number"),
        ("1\t\t2\n3\t\t4\n", {}, "line 1, value 2: the value is missing"),
        ("1 2\n3 4\n", {"key": "k"}, "key 'k' does not apply"),
        ("1 2\n3 4\n", {"layer": 0}, "needs a 3D array"),
        (saved(np.save, CUBE), {"layer": -1}, "no layer -1: they run from 0 to 1"),
        (saved(np.save, np.where(CUBE == 7, np.nan, CUBE)), {}, r"entry \[0, 1, 2\] is NaN"),
        (saved(np.save, np.array([{}, {}])), {}, "type object"),
        (saved(np.save, CUBE)[:-9], {}, "not a readable NumPy file"),
        (CONTAINERS["v7"](k=scipy.sparse.eye(3)), {"key": "k"}, "class sparse"),
        (OCTAVE.format("matrix\n# rows: 2\n# columns: 2\n1 2\n"), {}, r"\(2, 2\) but 2 values"),
        ("PERMX\n4*1 /\nPERMY\n4*2 /", {}, "several arrays \\('PERMX', 'PERMY'\\)"),
        ("PERMX\n4*1 /\nINCLUDE\n'a/b.inc' /", {}, "line 3: INCLUDE may set PERMX"),
        ("PERMX\n3* 1 /", {}, "line 2: '3\\*' needs"),
        ("PORO\n4*1 /\nPERMX\n4*1", {"key": "PERMX"}, "line 3: PERMX has no closing"),
        ("PERMX\n2*1\nPERMY\n2*1 /", {}, "line 3, value 1: 'PERMY' is not a number"),
    ],
    ids=lambda value: "" if isinstance(value, bytes | dict) else value[:20],
)
def test_an_unclear_file_is_refused_with_the_place(read, content, options, message):
    with pytest.raises(ValueError, match=f"kappa: .*{message}"):
        read(content, **options)


def test_a_file_that_asks_for_too_much_is_refused_under_a_memory_cap(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    npy = saved(np.lib.format.write_array_header_1_0, header)
    (tmp_path / "a.npy").write_bytes(npy)
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("k.npy", npy)
    (tmp_path / "c.inc").write_text("PERMX\n" + "90000000*1 " * 50 + "/")
    with h5py.File(tmp_path / "d.mat", "w", userblock_size=512) as file:
        file.create_dataset("k", (10**5, 10**5), "f8", chunks=True)
    mat = CONTAINERS["v6"](k=GRID)
    body = zlib.compress(mat[128:].replace(struct.pack("<2i", 2, 3), struct.pack("<2i", 2, 10**9)))
    (tmp_path / "e.mat").write_bytes(mat[:128] + struct.pack("<2I", 15, len(body)) + body)
    with open(tmp_path / "f.txt", "wb") as sparse:
        sparse.truncate(2**33)
    (tmp_path / "g.asc").write_text("ncols 100000\nnrows 100000\ncellsize 1\n1")
    (tmp_path / "h.data").write_text("DIMENS\n9999 9999 99 /\nEQUALS\nPERMX 1 /\n/")
    (tmp_path / "i.pgm").write_bytes(b"P5 12000 12000 255 1")
    (tmp_path / "j.vti").write_text(
        '<VTKFile type="ImageData"><ImageData><Piece Extent="0 99999 0 99999 0 0"><CellData>'
        '<DataArray Name="k" type="Float64" format="ascii">1</DataArray>'
        "</CellData></Piece></ImageData></VTKFile>"
    )
    tifffile.imwrite(tmp_path / "k.tif", shape=(20000, 20000), dtype="u1")
    script = """
import resource, sys, h5py, tifffile, PIL.Image
from fx_l2rom.io.arrays import read_array
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**8,) * 2)
for path in sys.argv[1:]:
    try:
        read_array(path)
    except ValueError as error:
        print(error)
"""
    command = [sys.executable, "-c", script, *tmp_path.iterdir()]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    assert ["limit is" in line for line in result.stdout.splitlines()] == [True] * 11


def test_one_layer_is_read_from_a_stack_that_is_over_the_limit(tmp_path):
    shape, layer = (3000, 200, 300), np.arange(60000).reshape(200, 300) % 251
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "u1", shape)[7] = layer
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("rock/k", shape, "u1", chunks=(1, 200, 300))[7] = layer
    tifffile.memmap(tmp_path / "c.tif", shape=shape, dtype="u1", photometric="minisblack")[7] = (
        layer[::-1]
    )
    for path in tmp_path.iterdir():
        assert np.array_equal(read_array(path, layer=7), layer)
        with pytest.raises(ValueError, match="limit is"):
            read_array(path)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_layer_is_the_same_in_any_container(read, kind, order):
    assert np.array_equal(read(CONTAINERS[kind](k=CUBE.copy(order)), layer=1), CUBE[1])
    flat = CUBE.reshape((-1,) if kind == "npz" else (-1, 1))
    assert np.array_equal(read(CONTAINERS[kind](k=flat), shape=CUBE.shape, layer=1), CUBE[1])


def test_text_may_come_through_a_pipe():
    source, sink = os.pipe()
    with open(source), open(sink, "w") as stream:
        stream.write("1.5 2 3\n4 5 6000\n")
        stream.close()
        assert np.array_equal(read_array(f"/dev/fd/{source}"), GRID)


@quick
@given(st.lists(st.tuples(st.integers(1, 5), st.floats(1e-20, 1e20)), min_size=1), st.data())
def test_repeat_counts_expand_however_the_lines_are_broken(read, runs, data):
    gaps = st.sampled_from([" ", "\n", "\t", " -- 3*4 /\n", "\n\n"])
    text = "".join(f"{count}*{value!r}{data.draw(gaps)}" for count, value in runs)
    expected = [value for count, value in runs for _ in range(count)]
    assert read(f"PERMX\n{text}/", shape=(1, len(expected))).tolist() == [expected]


WORDS = [*"\n\n\n /*,;'\"12.", "--", "PERMX", "BOX", "COPY", "DIMENS", "INCLUDE", "nan", "9" * 12]
WORDS += ["EQUALS", "ACTNUM", "DX", "ncols ", "nrows ", "x,y,k", "row", " 2 2 1 /"]
WORDS += ["\n# name: k\n# type: matrix\n", "# rows: 2\n", "# columns: 1\n", "# ndims: 2\n"]


@pytest.mark.filterwarnings("ignore")
@quick
@given(st.binary() | st.lists(st.sampled_from(WORDS), max_size=30).map("".join))
def test_any_text_gives_finite_numbers_or_a_value_error(read, content):
    with suppress(ValueError):
        assert np.isfinite(read(content)).all()


SOUND = [saved(np.save, CUBE), *(CONTAINERS[kind](k=CUBE) for kind in ("npz", "v6", "v7"))]
SOUND += [saved(tifffile.imwrite, CUBE, photometric="minisblack", compression="zlib")]


@pytest.mark.filterwarnings("ignore")
@quick
@given(st.sampled_from(SOUND), st.data())
def test_a_damaged_binary_file_gives_finite_numbers_or_a_value_error(read, sound, data):
    content = bytearray(sound)
    places = st.integers(0, len(sound) - 1) | st.integers(128, 190)
    for place, byte in data.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=3)):
        content[place] = byte
    with suppress(ValueError):
        assert np.isfinite(read(content[: data.draw(st.none() | places)])).all()
