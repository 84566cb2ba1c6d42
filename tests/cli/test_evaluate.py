import numpy as np
import pytest
from small_models import complete, reciprocal

from fx_l2rom.cli.main import main


@pytest.fixture
def evaluate(tmp_path, capsys):
    def run(table, *options, model=None):
        (model or reciprocal()).save(tmp_path / "model.npz")
        (tmp_path / "points.csv").write_text(table)
        status = main(["eval", str(tmp_path / "model.npz"), str(tmp_path / "points.csv"), *options])
        out, err = capsys.readouterr()
        return status, out.splitlines(), err.splitlines()

    return run


def test_outputs_and_derivatives(evaluate):
    status, out, err = evaluate("case,MU\nfirst,1\nsecond,3\n", "--gradient")
    assert (status, out[0], err) == (0, "mu,y,d(y)/d(mu)", [])
    expected = [[1, 1 / 2, -1 / 4], [3, 1 / 4, -1 / 16]]
    np.testing.assert_allclose(np.loadtxt(out[1:], delimiter=","), expected)


def test_cost(evaluate):
    _, out, _ = evaluate("mu\n2\n", "--cost", model=complete())
    assert out[0] == "mu,y,cost" and float(out[1].split(",")[2]) == complete().cost(2.0)


def test_no_rows_give_the_header(evaluate):
    assert evaluate("mu\n", "--gradient") == (0, ["mu,y,d(y)/d(mu)"], [])


def test_leaving_the_domain_is_one_line(evaluate):
    status, out, (warning,) = evaluate("mu\n20\n30\n", "--gradient")
    assert (status, len(out)) == (0, 3) and warning.startswith("fx-l2rom: warning: mu = 30 lies")


@pytest.mark.parametrize(
    ("table", "cause"),
    [("nu\n1\n", "'mu'"), ("mu\n1\nnan\n", "line 3"), ("mu\n1\n-1\n", "singular")],
)
def test_a_bad_table_prints_no_rows(evaluate, table, cause):
    status, out, (message,) = evaluate(table)
    assert (status, out) == (1, []) and cause in message
