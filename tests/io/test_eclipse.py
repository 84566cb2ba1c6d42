import numpy as np
import pytest

DECK = """-- a deck's header / with a slash
RUNSPEC
TITLE
PERMX of 1998
DIMENS
 3 2 1 /
OIL
PATHS
 'HERE' 'sub' /
/
GRID
RPTGRID
 PERMX PORO /
GRIDUNIT
METRES /
PERMX -- in mD
 2*1.5 3 -- the first row
 3*4D0/ done
PORO
 6*0.2 /
FAULTS
 F1 1 1 1 2 1 1 X /
/
COPY
 PERMX PERMY /
/
{}
PROPS
INCLUDE
 'absent.inc' /
PVTO
 0.1 20 1.05 1.1 /
 0.5 90 1.20 0.8
     200 1.18 0.9 /
/
SCHEDULE
WELSPECS
 PROD G1 1 1 1* OIL /
/
END
"""
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("lines", "key", "expected"),
    [
        ("", None, [1.5, 1.5, 3, 4, 4, 4]),
        ("MULTIPLY\n 'PERMY' 2 /\n PERMX 9 /\n/", "permy", [3, 3, 6, 8, 8, 8]),
        (
            "EQUALS\n PERMX 7 2 3 2 2 1 1 /\n PORO 1 /\n/\nADD\n PERM* 1 1 1 4* /\n/",
            None,
            [2.5, 1.5, 3, 5, 7, 7],
        ),
        ("EQUALS\n PORO 1 1 1 1 1 1 1 /\n PERMX 7 /\n/", None, [7, 1.5, 3, 4, 4, 4]),
        (
            "BOX\n 3 3 1 2 1 1 /\nPERMX\n 8 9 /\nMULTIPLY\nPERMX 2 /\n/\nENDBOX\nMAXVALUE\nPERMX "
            "17 /\n/",
            None,
            [1.5, 1.5, 16, 4, 4, 17],
        ),
        ("COPY\n PORO PERMX 1 3 1 1 1 1 /\n/", None, [0.2, 0.2, 0.2, 4, 4, 4]),
        ("PERMX\n 6*2 /\nSKIP\nPERMX\n 6*3 /\nENDSKIP", None, [2] * 6),
        ("ACTNUM\n 0 5*1 /\nEQUALS\n PERMX 0 3 3 2 2 1 1 /\n/", None, [99, 1.5, 3, 4, 4, 99]),
        ("EQUALS\n ACTNUM 0 1 1 1 2 1 1 /\n/", None, [99, 1.5, 3, 99, 4, 4]),
        ("INCLUDE\n '$HERE/K.INC' /", None, [10] * 6),
        ("INCLUDE\n ./sub/k.inc /", None, [10] * 6),
    ],
)
def test_a_deck_gives_what_its_simulator_would_see(read, folder, lines, key, expected):
    (folder / "sub").mkdir(exist_ok=True)
    (folder / "sub/k.inc").write_text("PERMX\n6*5 /\nINCLUDE\n'sub\\twice.inc' /")
    (folder / "sub/twice.inc").write_text("MULTIPLY\nPERMX 2 /\n/")
    found = read(DECK.format(lines), key=key, fill=99, positive=True)
    assert found.tolist() == np.reshape(expected, (1, 2, 3)).tolist()


def test_a_file_of_one_keyword_needs_a_shape_and_no_more(read):
    assert read("TOPS 4*2 /\nMULTIPLY\nTOPS 3 1 1 /\n/", shape=(2, 2)).tolist() == [[6, 2], [6, 2]]


@pytest.mark.parametrize(
    "geometry",
    [
        "DX\n 1 2 5 1 2 5 /\nDY\n 3*1 3*3 /",
        "DXV\n 1 2 5 /\nDYV\n 1 3 /",
        "COORD\n"
        + "".join(f"{x} {y} 0 {x} {y} 9\n" for y in (0, 1, 4) for x in (7, 8, 10, 15))
        + "/",
    ],
)
def test_uneven_cells_keep_their_widths(read, geometry):
    edges = read(DECK.format(geometry), layer=0).place.edges
    assert [each.tolist() for each in edges] == [[0, 1, 4], [0, 1, 3, 8]]


def test_what_is_left_out_is_said(read):
    with pytest.warns(UserWarning, match="no boxes in straight rows"):
        read(DECK.format("DX\n 1 2 5 2 2 5 /"))
    with pytest.warns(UserWarning, match="'grid.inc' was not read"):
        read(DECK.format("INCLUDE\n 'grid.inc' /\nPERMX\n 6*1 /"))
    with pytest.warns(UserWarning, match="CARFIN"):
        assert (
            read(DECK.format("CARFIN\n LGR 1 1 1 1 1 1 2 2 1 /\nPERMX\n 4*9 /\nENDFIN")).max() == 4
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("DIMENS\n2 2 1 /\nACTNUM\n4*1 /", "no permeability; the file holds 'ACTNUM'"),
        ("PORO\n4*0.2 /", "no permeability; the file holds 'PORO'"),
        (DECK.format("ACTNUM\n 0 0 4*1 /"), r"inactive or not set; fill= or --fill .* \(2 of 6\)"),
        (DECK.format("MULTIREG\n PERMX 2 1 /\n/"), "line 28: MULTIREG changes PERMX"),
        (DECK.format("EQUALS\n PERMX 2 1 4 /\n/"), "no range of the 3 cells along I"),
        (DECK.format("BOX\n 1 1 1 2 1 1 /\nPERMX\n 1 /"), "1 values for a BOX of 2 cells"),
        (DECK.format("COPY\n PERMZ PERMX /\n/"), "uses PERMZ, which is not set"),
        (DECK.format("PERMX\n 3*1 /\n 3*1 /"), "more values after"),
        (DECK.format("INCLUDE\n kappa /"), "includes itself"),
        (DECK.format("IMPORT\n 'k.bin' /"), "IMPORT may set PERMX"),
    ],
    ids=range(10),
)
def test_what_is_not_known_for_sure_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, positive=True)
