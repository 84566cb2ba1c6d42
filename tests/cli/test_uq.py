import json

import numpy as np
import pytest
from small_models import complete, reciprocal

from fx_l2rom import uq
from fx_l2rom.cli.main import main


def test_statistics_of_a_closed_form(tmp_path, capsys):
    reciprocal().save(path := str(tmp_path / "model.npz"))
    assert main(["uq", path, "--threshold", "y=0.5", "--cvar", "0.9"]) == 0
    y = json.loads(capsys.readouterr().out)["outputs"]["y"]
    for entry, exact in [
        (y["mean"], np.log(10) / 9.9),
        (y["quantiles"]["0.5"], 1 / 6.05),
        (y["exceedance"]["0.5"], 0.9 / 9.9),
        (y["cvar"]["0.9"], np.log(2.09 / 1.1) / 0.99),
        (y["sobol"]["total"]["mu"], 1),
    ]:
        assert abs(entry["value"] - exact) <= 4 * entry["error"] < 1e-3


def test_a_field_as_a_table(tmp_path, capsys):
    complete().save(path := str(tmp_path / "model.npz"), fields=True)
    assert main(["uq", path, "--field", "state"]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert header.startswith("x,y,mean_0,mean_1,std_0,std_1,mean_error_0")
    std = uq.field_statistics(complete(), "state").std
    np.testing.assert_allclose(np.loadtxt(rows, delimiter=",")[:, 4:6], std)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--samples", "1000000000000"], "between 16 and"),
        (["--threshold", "z=1"], "names 'z'"),
        (["--field", "state"], "no fields"),
    ],
)
def test_bad_options_are_named(tmp_path, capsys, options, cause):
    reciprocal().save(path := str(tmp_path / "model.npz"))
    assert main(["uq", path, *options]) == 1
    assert cause in capsys.readouterr().err
