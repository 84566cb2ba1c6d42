"""The tests compile about a thousand forms, for meshes so small that the compiles take the time."""

import os
import shlex
import subprocess
import sysconfig
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path


def speed_up(folder):
    """Spare each compile what it would repeat. `folder` is scratch."""
    os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).with_name("config"))  # no optimisation
    metadata.entry_points = cache(metadata.entry_points)  # which setuptools reads for each form
    header, flags = Path(folder, "precompiled.h"), os.environ.get("CPPFLAGS", "")
    if header.name in flags or sysconfig.get_config_var("Py_GIL_DISABLED"):
        return
    header.write_text("#define Py_LIMITED_API\n#include <Python.h>\n#include <math.h>\n")
    command = shlex.split(" ".join(sysconfig.get_config_vars("CC", "CFLAGS", "CCSHARED")))
    command += ["-I", sysconfig.get_path("include"), "-std=c17", "-O0", "-g0", str(header)]
    with suppress(OSError, subprocess.CalledProcessError):  # The compiles are then only slower.
        subprocess.run(command, check=True, capture_output=True)
        os.environ["CPPFLAGS"] = f"{flags} -pipe -include {shlex.quote(str(header))}"
