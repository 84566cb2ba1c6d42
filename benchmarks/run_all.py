"""Run every benchmark but large_field.py. Nothing else should run on the machine meanwhile."""

import os
import subprocess
import sys
from pathlib import Path

from harness import ONE_THREAD

NAMES = (
    "online",
    "fitting",
    "fine_solves",
    "accuracy",
    "scaling",
    "routes",
    "whole_job",
    "bounded",
    "log_normal",
    "robust",
)

if __name__ == "__main__":
    for name in NAMES:
        print(f"\n## {name}.py", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, script], env=os.environ | ONE_THREAD, check=True)
