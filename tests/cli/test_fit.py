import json
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest

import fx_l2rom as fx
from fx_l2rom.cli.main import main

FIT = ["fit", "samples.csv", "--inputs", "P", "--weights", "w", "--out", "model.npz"]


@pytest.fixture(autouse=True)
def samples(tmp_path, monkeypatch):
    """y = 1 / (1 + p), and one wrong row of no weight."""
    monkeypatch.chdir(tmp_path)
    rows = [f"{1 / (1 + p)},{p},1" for p in np.linspace(0, 4, 30)]
    Path("samples.csv").write_text("\n".join(["y,p,w", *rows, "7,2,0"]))


@pytest.mark.parametrize("order", [["--order", "1"], []])
def test_fit_recovers_a_rational_function(capsys, order):
    assert main([*FIT, *order]) == 0
    summary, model = json.loads(capsys.readouterr().out), fx.load("model.npz")
    assert summary["order"] == 1 and summary["training_error"] < 1e-9
    assert model.names == ("y",) and model.output(0.25) == pytest.approx([0.8])


@pytest.mark.filterwarnings("default")
def test_distributions_are_given_to_either_command_or_else_doubted(capsys):
    k = np.random.default_rng(0).lognormal(0, 1, 200)
    np.savetxt("k.csv", np.c_[k, 1 / (1 + k)], delimiter=",", header="k,y", comments="")

    def mean(to_fit, to_uq):
        assert main(["fit", "k.csv", "--inputs", "k", "--out", "k.npz", "--force", *to_fit]) == 0
        of_fit = capsys.readouterr().err
        assert main(["uq", "k.npz", *to_uq]) == 0
        out, of_uq = capsys.readouterr()
        return json.loads(out)["outputs"]["y"]["mean"], "plainly" in of_fit, "plainly" in of_uq

    half = {"value": pytest.approx(0.5, abs=1e-4), "error": ANY, "fit_error": ANY}
    assert mean([], [])[1:] == (True, True)
    assert mean(["--distribution", "k=lognormal:1,1"], []) == (half, False, False)
    assert mean([], ["--distribution", "k=lognorm(s=1)"]) == (half, True, False)
    assert mean(["--distribution", "k=Uniform(0, 50)"], [])[1]


def test_an_existing_file_is_replaced_only_on_request(capsys):
    Path("model.npz").write_text("precious")
    assert main(FIT) == 1 and "--force" in capsys.readouterr().err
    assert Path("model.npz").read_text() == "precious"
    assert main([*FIT, "--order", "1", "--force"]) == 0 and fx.load("model.npz").order == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--out", "absent/model.npz"], "cannot write absent/model.npz"),
        (["--out", "."], "not a regular file"),
        (["--out", "samples.csv", "--force"], "would replace the samples"),
        (["--inputs", "q"], "no column is named 'q'"),
        (["--inputs", "p,y"], "no column left"),
        (["--inputs", "w"], "named twice"),
        (["--distribution", "q=normal:0,1"], "but the inputs are P"),
    ],
)
def test_mistakes_are_found_before_the_work(capsys, monkeypatch, options, cause):
    monkeypatch.setattr("fx_l2rom.cli.fit.fit", lambda *_, **__: pytest.fail("the fit started"))
    assert main([*FIT, *options]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "cause"), [("p,w,y\n", "no samples"), ("p,w,y,note\n1,1,1,good\n", "--outputs")]
)
def test_a_table_that_cannot_be_fitted_says_why(capsys, table, cause):
    Path("samples.csv").write_text(table)
    assert main(FIT) == 1
    assert cause in capsys.readouterr().err
