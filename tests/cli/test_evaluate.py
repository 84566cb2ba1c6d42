import subprocess
import sys
from dataclasses import replace

import meshio
import numpy as np
import pytest
from small_models import complete, projected_model, reciprocal, system

import fx_l2rom as fx
from fx_l2rom.cli.main import main
from fx_l2rom.io import field_export
from fx_l2rom.parameters.theta import ONE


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


def test_the_table_goes_to_a_file(evaluate, tmp_path):
    out = tmp_path / "new" / "y.csv"
    assert evaluate("mu\n1\n", "--out", str(out)) == (0, [], [])
    assert out.read_text().splitlines() == evaluate("mu\n1\n")[1]


@pytest.mark.parametrize("name", ["control", "state"])
def test_a_field_as_a_table_and_as_arrays(evaluate, tmp_path, monkeypatch, name):
    monkeypatch.setattr(field_export, "_BLOCK", 20)
    model, out = complete(), tmp_path / "field.npz"
    space, fields = model.fields[name].space, [getattr(model.solve(x), name) for x in (1, 3, 1)]
    _, lines, _ = evaluate("mu\n1\n3\n1\n", "--field", name, model=model)
    places = [space.coordinates] + ([] if space.components is None else [space.components])
    expected = np.column_stack([*places, *fields])
    np.testing.assert_allclose(np.loadtxt(lines[1:], delimiter=","), expected)
    assert lines[0].startswith("x,y,") and lines[0].endswith('[2] mu=1.0"')

    assert evaluate("mu\n1\n3\n1\n", "--field", name, "--out", str(out), model=model)[0] == 0
    arrays = np.load(out)
    np.testing.assert_allclose(arrays[name], fields)
    np.testing.assert_array_equal(arrays["coordinates"], space.coordinates)
    assert arrays["points"].tolist() == [[1], [3], [1]] and arrays["parameters"].tolist() == ["mu"]


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_a_field_without_a_mesh_is_a_cloud_and_names_stay_text(evaluate, tmp_path, suffix):
    name, out = "κ<&'>", tmp_path / f"field{suffix}"
    parameters, field = (
        fx.Parameters(**{name: fx.Uniform(0, 5)}),
        projected_model().fields["control"],
    )
    line = system({ONE: [[1]]}, {parameters.thetas[0]: [1]}, {ONE: [[1], [0]]})
    model = fx.ReducedModel(parameters, line, "ab", fields={"control": replace(field, system=line)})
    assert evaluate(f"{name}\n1\n3\n", "--field", "control", "--out", str(out), model=model)[0] == 0
    cloud = meshio.read(out)
    np.testing.assert_array_equal(cloud.points[:, :2], field.space.coordinates)
    np.testing.assert_allclose(cloud.point_data[f"control[1] {name}=3.0"], 3 * field.basis[:, 0])


def test_only_a_model_without_parameters_needs_no_points(tmp_path, capsys):
    half, path = system({ONE: [[2]]}, {ONE: [1]}, {ONE: [[1]]}), str(tmp_path / "model.npz")
    fx.ReducedModel(fx.Parameters(), half, ("y",)).save(path)
    assert main(["eval", path]) == 0 and capsys.readouterr().out == "y\n0.5\n"
    reciprocal().save(path)
    assert main(["eval", path]) == 1 and "give POINTS.csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ("1", "--field control --out old.bp", "must end in"),
        ("1", "--field control --out model.npz", "would replace"),
        ("1", "--field adjoint --out old.vtu", "fields='adjoint'"),
        ("1", "--field control --cost", "not to a --field"),
        ("1", "--out old.vtu", "needs --field"),
        ("1\n" * 20_000, "--field control --out old.vtu", "20,000 points"),
    ],
    ids=range(6),
)
def test_a_refused_field_leaves_the_old_file(
    evaluate, tmp_path, monkeypatch, table, options, cause
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.vtu").write_text("old")
    status, out, (message,) = evaluate(f"mu\n{table}", *options.split(), model=projected_model())
    assert (status, out) == (1, []) and cause in message
    assert (tmp_path / "old.vtu").read_text() == "old" and len(list(tmp_path.iterdir())) == 3


def test_a_field_that_the_disk_cannot_hold_is_refused_with_its_size(
    evaluate, tmp_path, monkeypatch
):
    monkeypatch.setitem(field_export.BYTES_A_NUMBER, ".npz", 2**60)
    options = ["--field", "state", "--out", str(tmp_path / "field.npz")]
    status, _, (message,) = evaluate("mu\n1\n2\n", *options, model=complete())
    assert status == 1 and "the state at 2 points takes about 3.01e+10 GiB" in message


def test_a_field_needs_neither_fenics_nor_mpi(tmp_path):
    complete().save(tmp_path / "model.npz")
    (tmp_path / "points.csv").write_text("mu\n1\n")
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "basix", "ufl", "meshio", "h5py"]))
        from fx_l2rom.cli.main import main
        sys.exit(main("eval model.npz points.csv --field control --out field.vtu".split()))
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, timeout=60, check=True)
    assert len(meshio.read(tmp_path / "field.vtu").cell_data["control_1"][0]) == 5
