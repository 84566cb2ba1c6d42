import subprocess
import sys

import pytest

import fx_l2rom as fx


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)


def test_import_loads_nothing_heavy():
    loaded = python("import sys, fx_l2rom; print(*sys.modules)").stdout.split()
    assert "fx_l2rom" in loaded
    assert not {"mpi4py", "dolfinx", "scipy", "matplotlib", "tqdm"} & set(loaded)


@pytest.mark.parametrize(
    "use",
    [
        "from fx_l2rom import FullModel",
        "import fx_l2rom, pydoc; pydoc.render_doc(fx_l2rom); print('ok'); fx_l2rom.greedy",
    ],
)
def test_fem_names_say_what_to_install(use):
    run = python(f"import sys; sys.modules['dolfinx'] = None; {use}")
    assert "ImportError" in run.stderr and "pip install 'fx_l2rom[fem]'" in run.stderr
    assert run.stdout.strip() == ("ok" if "pydoc" in use else "")


def test_a_star_import_needs_no_fenics():
    run = python("import sys; sys.modules['dolfinx'] = None; from fx_l2rom import *; fit, load, uq")
    assert not run.stderr


def test_unknown_name_is_an_attribute_error():
    assert not hasattr(fx, "FulModel")
