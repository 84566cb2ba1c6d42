import dataclasses
import io
import json
import struct
import subprocess
import sys
import zipfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from small_models import complete, projected_model, reciprocal

import fx_l2rom as fx
from fx_l2rom.reduced import archive
from fx_l2rom.reduced.field import StoredSpace

FIXTURES = {
    version: Path(__file__).with_name(f"model_format_{version}.npz") for version in (1, 2, 3)
}
FIXTURE = FIXTURES[2]
every_format = pytest.mark.parametrize("version", FIXTURES)
fuzz = settings(max_examples=100, deadline=None, derandomize=True)


def assert_same(first, second):
    assert type(first) is type(second)
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(first, second)


def contents(version):
    with np.load(FIXTURES[version], allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("metadata").tobytes()), arrays


def write(path, metadata, arrays):
    text = metadata if isinstance(metadata, str) else json.dumps(metadata)
    np.savez(path, metadata=np.frombuffer(text.encode(), np.uint8), **arrays)
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "model.npz"


def test_a_whole_model_round_trips(path):
    model = complete()
    model.save(path, fields=True)
    assert_same(fx.load(path), model)
    model.save(path, fields=False)
    assert_same(fx.load(path), dataclasses.replace(model, fields={}))


@pytest.mark.parametrize(
    ("fields", "stored"),
    [
        (None, {"control", "state"}),
        ("state", {"state"}),
        (["control"], {"control"}),
        ((), set()),
    ],
)
def test_the_fields_that_are_named_are_stored(path, fields, stored):
    complete().save(path, fields=fields)
    assert set(fx.load(path).fields) == stored


@pytest.mark.parametrize(("name", "cause"), [("adjoint", "fields='adjoint'"), ("u", "are called")])
def test_a_field_that_is_not_there_is_not_saved(path, name, cause):
    with pytest.raises(ValueError, match=cause):
        projected_model().save(path, fields=["control", name])


def test_only_arrays_that_shrink_are_deflated():
    noise, stream = np.random.default_rng(0).normal(size=(3000, 7)), io.BytesIO()
    arrays = {"noise": noise.T, "strided": noise[::2], "sparse": noise * (noise > 2)}
    archive.write_archive(stream, {}, arrays)
    methods = [zipfile.ZipFile(stream).getinfo(f"{name}.npy").compress_type for name in arrays]
    assert methods == [zipfile.ZIP_STORED, zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]
    for name, array in arrays.items():
        np.testing.assert_array_equal(archive.Archive(stream).array(name), array)


def test_the_control_at_many_points(path):
    model, points = complete(), [0.5, 2.0, 7.0]
    model.save(path)
    controls = fx.load(path).control(points)
    np.testing.assert_allclose(controls, [model.solve(point).control for point in points])
    assert model.control(2.0).shape == (12,) and model.control([]).shape == (0, 12)
    model.save(path, fields=False)
    with pytest.raises(ValueError, match="no 'control'. Save .* fields='control'"):
        fx.load(path).control(points)
    with pytest.raises(ValueError, match="fitted to samples"):
        reciprocal().control(points)


def test_distributions_round_trip_under_the_name_given(tmp_path):
    parameters = fx.Parameters(
        mu=fx.LogUniform(1, 2), κ=fx.TruncatedNormal(0, 1, -1, 2), b=stats.beta(2, 3, scale=4)
    )
    fx.ReducedModel(parameters, reciprocal().system, ("ŷ",)).save(tmp_path / "plain")
    assert fx.load(tmp_path / "plain").parameters == parameters


@pytest.mark.parametrize("version", [1, 2])
def test_the_formats_of_a_linear_model_load_whole(version):
    model, original = fx.load(FIXTURES[version]), projected_model() if version == 1 else complete()
    assert model.output(2.0) == pytest.approx(original.output(2.0))
    assert model.cost(2.0) == pytest.approx(original.cost(2.0))
    assert model.solve(2.0).state == pytest.approx(original.solve(2.0).state)
    # The constants in format 1 were not proved.
    with pytest.warns(UserWarning, match="estimate") if version == 1 else nullcontext():
        found, bound = model.error_bound(2.0), original.error_bound(2.0)
    assert found.kind == ("estimate" if version == 1 else "bound")
    for name in ("control", "state", "cost"):
        assert getattr(found, name) == pytest.approx(getattr(bound, name))


def test_format_3_keeps_bounds_and_sparsity():
    # P1 on 4 × 4 cells with −μ ≤ f ≤ 1 + μ y; the numbers are the full model's.
    model = fx.load(FIXTURES[3])
    best, heights = model.solve(1.5), model.fields["control"].space.coordinates[:, 1]
    assert [best.cost, *model.output(1.5)] == pytest.approx([0.1864516, 0.002983493], rel=1e-5)
    assert set(best.control[best.active < 0]) == {-1.5} and (best.control == 0).any()
    assert best.control[best.active > 0] == pytest.approx(1 + 1.5 * heights[best.active > 0])
    assert 0 < model.error_bound(1.5).control < 1e-2


def test_format_3_keeps_an_interpolated_factor_under_other_distributions():
    # κ = exp(4 a x + 4 b y + sin 9 a b x y) on 3 × 3 cells; the cost is the full model's.
    model = fx.load(FIXTURES[3].with_name("model_format_3_interpolated.npz"))
    assert model.system.stiffness is not None
    assert model.cost([0.1, 1.1]) == pytest.approx(0.1245603, rel=1e-4)
    assert model.trained.covariance.tolist() == [[0.01, 0.005], [0.005, 0.01]]
    assert model.parameters == fx.Parameters(a=fx.Uniform(0, 0.1), b=fx.LogNormal(1, 0.05))
    with pytest.warns(UserWarning, match="a factor was interpolated"):
        assert 0 < model.error_bound([0.1, 1.1]).cost < 1e-3
    thin = fx.load(FIXTURES[3].with_name("model_format_3_modes.npz"))  # the same K
    assert thin.system.stiffness.modes is not None
    assert thin.output([0.1, 1.1]) == pytest.approx(model.output([0.1, 1.1]), rel=1e-9)


def test_format_3_keeps_the_verdict_on_a_fit():
    # 1 / (1 + k) with noise of 1e-3, at log-normal k
    model = fx.load(FIXTURES[3].with_name("model_format_3_fitted.npz"))
    assert model.output(1.0) == pytest.approx([0.5], abs=1e-3)
    assert model.fit.doubted == ("k",)
    assert model.fit.output_errors == pytest.approx([1e-3], rel=0.3)


def test_format_2_keeps_every_part():
    model = fx.load(FIXTURE)
    control, original = model.fields["control"], complete().fields["control"]
    assert model.cost(2.0) == pytest.approx(1.0)
    assert_same(control.space, original.space)
    assert_same(control.departure, original.departure)


def test_a_repeated_array_is_stored_once(path):
    model = complete()
    space = StoredSpace(np.random.default_rng(0).random((400, 2)), 1)
    twins = {
        name: dataclasses.replace(model.fields["state"], basis=np.ones((400, 4)), space=space)
        for name in ("state", "adjoint")
    }
    (model := dataclasses.replace(model, fields=twins)).save(path)
    assert sum(name.endswith("basis.npy") for name in zipfile.ZipFile(path).namelist()) == 1
    assert_same(fx.load(path), model)


def test_foreign_files_are_refused(path):
    path.write_text("mu,y\n1,2\n")
    with pytest.raises(ValueError, match="model.npz: it is not an .npz"):
        fx.load(path)
    np.savez(path, a=np.ones(3))
    with pytest.raises(ValueError, match="not an fx_l2rom model"):
        fx.load(path)
    np.savez(path, metadata=np.array({"pickled": 1}))
    with pytest.raises(ValueError, match="holds object"):
        fx.load(path)
    with pytest.raises(ValueError, match="nested too deeply"):
        fx.load(write(path, "[" * 200_000, {}))


def test_a_newer_format_asks_for_an_upgrade(path):
    with pytest.raises(ValueError, match="version 4, .* up to 3; upgrade"):
        fx.load(write(path, {"format": "fx_l2rom model", "version": 4}, {}))


@pytest.mark.parametrize("fault", ["missing", "shape", "nan"])
@every_format
def test_a_fault_in_any_array_that_queries_use_is_refused(path, fault, version):
    metadata, arrays = contents(version)
    for name in set(arrays) - {"fit.history", "projection.history", "projection.points"}:
        faulty = {key: array for key, array in arrays.items() if key != name}
        if fault != "missing":
            faulty[name] = arrays[name][..., None] if fault == "shape" else arrays[name] * np.nan
        if faulty.get(name, arrays[name]).size or fault != "nan":
            with pytest.raises(ValueError, match="cannot load"):
                fx.load(write(path, metadata, faulty))


def test_what_could_not_be_loaded_is_not_saved(path, monkeypatch):
    path.write_text("old")
    monkeypatch.setattr(archive, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="the limit is 100"):
        complete().save(path)
    assert path.read_text() == "old"


def test_huge_declared_sizes_are_refused_under_a_memory_cap(tmp_path):
    for name, shape in (("header", (10**9,)), ("empty", (0, 10**9, 10**9)), ("zip", (0,))):
        header = io.BytesIO()
        description = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, description)
        with zipfile.ZipFile(tmp_path / name, "w") as file:
            file.writestr("metadata.npy", header.getvalue())
    data = bytearray((tmp_path / "zip").read_bytes())
    struct.pack_into("<I", data, data.index(b"PK\1\2") + 24, 4 * 10**9)
    (tmp_path / "zip").write_bytes(data)
    script = """if True:
        import resource, sys, fx_l2rom
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 10**8,) * 2)
        for path in sys.argv[1:]:
            try:
                fx_l2rom.load(path)
            except ValueError as error:
                print(error)
    """
    command = [sys.executable, "-c", script, *sorted(tmp_path.iterdir())]
    output = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
    assert output.count("declares shape") == 2 and "the limit is 2,147,483,648" in output


@fuzz
@given(st.integers(0, 10**6), st.integers(1, 255), st.booleans())
def test_damaged_bytes_never_give_another_model(path, place, flip, truncate):
    data = bytearray(FIXTURE.read_bytes())
    place = place * 7919 % len(data)
    data[place] ^= flip
    path.write_bytes(data[:place] if truncate else data)
    try:
        model = fx.load(path)
    except ValueError as error:
        assert "cannot load" in str(error)
    else:
        assert_same(model, fx.load(FIXTURE))


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


values = st.recursive(
    st.sampled_from([None, True, -1, 0, 3, 10**400, 1e308, "", "mu", "exp", "scipy", "nan", {}]),
    lambda parts: st.lists(parts, max_size=3),
    max_leaves=4,
)


@every_format
@fuzz
@given(st.integers(0, 10**6), values, st.booleans())
def test_altered_metadata_gives_a_model_or_a_value_error(path, version, place, value, delete):
    metadata, arrays = contents(version)
    candidates = list(places(metadata))
    node, key = candidates[place * 7919 % len(candidates)]
    node[key] = value
    if delete:
        del node[key]
    try:
        model = fx.load(write(path, metadata, arrays))
    except ValueError as error:
        assert "cannot load" in str(error)
    else:
        assert model.output([]).shape == (0, 1)
