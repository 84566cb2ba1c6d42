"""The page and its figures, made from plain data."""

import base64
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fx_l2rom as fx
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.system import System
from fx_l2rom.report.content import Findings, Picture, Plane

matplotlib = pytest.importorskip("matplotlib")

from fx_l2rom.report import canvas, document, maps  # noqa: E402

PARAMETER, OUTPUT, FILE = "_$\\a<i>$", "$\\y$ <script>", 'a"<u>&amp;.py'


def findings():
    """The output is a + 2b, for a and b uniform on [0, 1]."""
    parameters = fx.Parameters(**{"a": fx.Uniform(0, 1), PARAMETER: fx.Uniform(0, 1)})
    system = System(
        Affine((ONE,), [[[1.0]]]),
        Affine(parameters.thetas, [[1.0], [2.0]]),
        Affine((ONE,), [[[1.0]]]),
        Affine.of([], (1,)),
    )
    picture = Picture((np.array([[1.0, 1.0], [1e4, np.nan]]),))
    errors = {"multiscale": 1e-3, "rom": 1e-5, "ddrom": 0.0, "fine": 1e-3}
    errors |= {"control": 2e-3, "state": 1e-5, "cost": 0.0}
    summary = {
        "settings": {"problem": FILE, "shape": (2, 3), "fields": False},
        "sizes": {"fine_dofs": 100, "dofs": 10, "order": 1},
        "errors": errors,
        "tolerance": {"value": 1e-4, "met": False, "sought": False},
        "bounds": {
            "control": None,
            "state": 1.0,
            "cost": 1.0,
            "kind": "bound",
            "against": "GMsFEM",
        },
        "greedy": {"reason": "the rank was reached", "bounds": []},
        "fit": {"reason": "it was exact", "invertibility": "definite"},
        "timings": {"fit": 0.25},
        "versions": {"python": "3"},
    }
    return Findings(
        summary=summary,
        statement={"β": PARAMETER},
        planes=(Plane((0, 1), (0, 1, 0, 1), None),),
        coefficient=picture,
        fields={"control": (picture, picture)},
        field_samples=16,
        spectra=np.array([[-1e-14, 2.0, np.nan], [0.0, 1.0, 3.0]]),
        model=ReducedModel(parameters, system, (OUTPUT,)),
        uncorrected=None,
        test_points=parameters.sobol(4),
        errors={key: np.full(4, error) for key, error in errors.items()},
    )


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40}):
        names = document.write_document(findings(), folder)
        kept = matplotlib.rcParams["text.usetex"], matplotlib.rcParams["font.size"]
    return Page(folder / "report.html"), [folder / name for name in names], kept


def test_the_page_holds_its_figures_and_refers_to_nothing(written):
    page, figures, _ = written
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    held = [base64.b64decode(each.removeprefix("data:image/png;base64,")) for each in sources]
    assert len(held) == 6
    assert held == [path.read_bytes() for path in figures]
    assert not any("href" in attributes for _, attributes in page.tags)
    assert not any("url(" in text or "@import" in text for text in page.texts)


def test_names_stay_text(written):
    page = written[0]
    assert {PARAMETER, OUTPUT, FILE} <= set(page.texts)
    assert not {"script", "i", "u"} & {tag for tag, _ in page.tags}


def test_the_table_has_the_moments(written):
    texts = written[0].texts
    mean, std = (float(text[:5]) for text in texts[texts.index(OUTPUT) + 1 :][:2])
    assert (mean, 0.1 * std) == pytest.approx((1.5, (5 / 12) ** 0.5), abs=2e-3)


def test_the_users_style_is_neither_used_nor_changed(written):
    assert written[2] == (True, 40)


def test_drawing_loads_neither_pyplot_nor_mpi():
    code = "import sys, fx_l2rom.report.document; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert not {"matplotlib.pyplot", "mpi4py", "dolfinx"} & set(loaded)


def test_row_zero_is_at_the_bottom_and_holes_are_white():
    data = findings()
    picture, colours = data.coefficient, maps.coefficient_colours(data.coefficient)
    with canvas.styled():
        figure = maps.gallery(data, [("κ", picture, colours)])
        canvas.png(figure)
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    for place, colour in [
        ((0.25, 0.25), colours.to_rgba(1.0)),
        ((0.25, 0.75), colours.to_rgba(1e4)),
        ((0.75, 0.75), (1, 1, 1, 1)),
    ]:
        column, row = figure.axes[0].transData.transform(place).astype(int)
        np.testing.assert_allclose(pixels[row, column] / 255, colour, atol=0.01)


@given(st.floats(-1e3, 1e3), st.floats(0.2, 1e3), st.integers(-20, 20))
def test_a_measured_value_reads_back_within_its_error(value, error, exponent):
    value, error = value * 10.0**exponent, error * 10.0**exponent
    mantissa, _, rest = document.measured(value, error).partition("(")
    digit, _, power = rest.partition(")")
    unit = float(f"1{power}") / 10 ** len(mantissa.partition(".")[2])
    assert abs(float(mantissa + power) - value) <= 0.501 * unit
    assert abs(int(digit) * unit - error) <= 0.501 * unit
