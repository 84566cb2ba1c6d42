import csv
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fx_l2rom.io.table import read_table, write_table

CLEAN = "mu,y\n0.5,0.001\n2,-3.25\n"
VALUES = [[0.5, 0.001], [2, -3.25]]
quick = settings(max_examples=200, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "   ", " , ", "|")),
        *(title + CLEAN for title in ("Run 3, 2024\n", "Title,\nDate,2024\n", 'A 5" core\n')),
        "sep=;\nmu;y\n0,5;0,001\n2;-3,25\n",
        "mu\ty\n0,5\t0,001\n2\t-3,25",
        "mu\t\ty\n0.5\t0.001\n2\t\t-3.25",
        '"mu","y"\n"0,5","0.001"\n"2","\u22123,25"\n',
        "Run 3\n mu  y\n 5.0D-1 1.0d-03\n 2. -0.325+001\n",
        "Y,note,MU\n0.001,first run,.5\n-3.25,,+2\n",
        'mu,note,y\n0.5,"two\nlines, even",0.001\n2,,-3.25\n',
        ",mu,y\n0,0.5,0.001\n1,2,-3.25\n",
        "id,mu,y\n#1,0.5,0.001\n#2,2,-3.25\n",
        "# made today\n# mu y\n0.5 0.001\n# a remark\n2 -3.25\n",
        "mu,y,note\n0.5,0.001,Größe\n2,-3.25,é\n".encode("cp1252"),
    ],
)
def test_a_table_as_people_save_it_gives_the_clean_values(read, content):
    assert read(content).columns(["mu", "y"]).tolist() == VALUES


@pytest.mark.parametrize("content", ["mu\n0.5\n2", "0.5\n2\n", "My run\nMu\n0,5\n2", "# mu\n.5\n2"])
def test_a_single_column(read, content):
    assert read(content).columns(["mu"]).tolist() == [[0.5], [2]]


def test_a_table_of_ten_thousand_columns(read):
    names, values = [f"y{i}" for i in range(10_000)], np.random.default_rng(0).random((2, 10_000))
    stream = io.StringIO()
    write_table(stream, names, values)
    assert np.array_equal(read(stream.getvalue()).columns(names), values)


def test_a_header_alone_is_an_empty_batch(read):
    assert read("mu,y\n").columns(["y", "mu"]).shape == (0, 2)


def test_names_leave_out_an_index_and_match_exactly_where_they_can(read):
    table = read(",k,K,\u00b5\n0,1,2,3\n")
    assert table.names == ("k", "K", "\u00b5")
    assert table.columns(["K", "k", "\u03bc"]).tolist() == [[2, 1, 3]]
    with pytest.raises(ValueError, match="need a column each"):
        read("k\n1\n").columns(["k", "K"])


def test_both_marks_in_a_number_settle_which_is_which(read):
    assert read("mu;y\n1.234,5;1,234\n").columns(["mu", "y"]).tolist() == [[1234.5, 1.234]]
    assert read('mu,y\n"1,234.5",2\n').columns(["mu", "y"]).tolist() == [[1234.5, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "line 1: expected a header"),
        ("mu,z\n1,2\n", "line 1: no column is named 'y'.*'mu', 'z'"),
        ("mu,y,y\n1,2,3\n", "2 columns are named 'y'"),
        ("mu,y\n1,2\n\n3\n", "line 4: 1 values, but the header on line 1 has 2"),
        ("mu,y\n0,5,1,5\n", "line 2: 4 values"),
        ("mu,y\n1,2\n3,\n", "line 3, column 'y': the value is missing"),
        ("mu,y\n1,2\n3,nan\n", "line 3, column 'y': NaN"),
        ("mu,y\n1,1e999\n", "line 2, column 'y': infinity"),
        ("mu,y\n1,2\n#N/A,3\n", "line 3, column 'mu': '#N/A' is not a number"),
        ("mu,y\n1,1_000\n", "'1_000' is not a number"),
        ("mu,y\n1,2\nmu,y\n3,4\n", "line 3, column 'mu': 'mu' is not a number"),
        ("mu\ty\n1,234\t2\n", "line 2, column 'mu': '1,234' is ambiguous"),
        ("mu;y\n1.234;2,5\n", "line 2, column 'mu': '1.234' is ambiguous"),
        ('mu,y\n1,2\n3,"4\n5,6\n', "line 3: bad quoting"),
        ("mu,y,\u00b5\n1,2,3\n".encode("cp1252"), "line 1: .*UTF-8"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x01\x02\x03", "binary file"),
    ],
)
def test_an_unclear_table_is_refused_with_its_line_and_cause(read, content, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(content).columns(["mu", "y"])


def test_a_single_column_keeps_its_missing_value(read):
    with pytest.raises(ValueError, match="line 3, column 'mu': the value is missing"):
        read('mu\n1\n""\n2\n').columns(["mu"])


def test_written_names_stay_text_in_a_spreadsheet_and_read_back(read):
    names = ["=1+1", "+a", "-b", "@c", "1e5", "a;=b", 'say "x", y', "'q"]
    stream = io.StringIO()
    write_table(stream, names, np.ones((1, 8)))
    header = next(csv.reader(io.StringIO(stream.getvalue())))
    assert header == ["'=1+1", "'+a", "'-b", "'@c", "'1e5", "a;=b", 'say "x", y', "''q"]
    assert '"a;=b"' in stream.getvalue()
    assert read(stream.getvalue()).names == tuple(names)


@quick
@given(
    st.lists(st.text("ab=-+@'\",;#|1.μ", min_size=1), min_size=2, max_size=4, unique=True),
    st.data(),
)
def test_what_is_written_reads_back_exactly(read, names, data):
    names[0] = "p" + names[0]
    finite = st.floats(allow_nan=False, allow_infinity=False)
    values = data.draw(arrays(float, (data.draw(st.integers(1, 3)), len(names)), elements=finite))
    stream = io.StringIO()
    write_table(stream, names, values)
    assert np.array_equal(read(stream.getvalue()).columns(names), values)


@quick
@given(st.binary() | st.lists(st.sampled_from([*',;\t "\n\n#|.-eD12', "mu", "nan"])).map("".join))
def test_any_file_gives_finite_numbers_or_a_value_error(read, content):
    with suppress(ValueError):
        table = read(content)
        assert np.isfinite(table.columns(table.names)).all()


@pytest.mark.parametrize("text", ["case,mu\nA,n/a\nB,2.0", "mu\nn/a\n2\n3", "nu,mu\nerr,n/a\n1,2"])
def test_a_first_row_with_a_bad_cell_is_not_taken_for_the_header(tmp_path, text):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(ValueError, match="line 2, column 'mu': 'n/a' is not a number"):
        read_table(tmp_path / "points.csv").columns(["mu"])


def test_a_row_of_totals_is_pointed_out(tmp_path):
    (tmp_path / "points.csv").write_text("case,mu\nA,1\nB,2\nTotal,3")
    with pytest.warns(UserWarning, match="line 4 is labelled 'Total'"):
        read_table(tmp_path / "points.csv").columns(["mu"])
