"""Run every benchmark in turn. Nothing else should run on the machine meanwhile."""

import os
import subprocess
import sys
from pathlib import Path

from harness import ONE_THREAD

if __name__ == "__main__":
    for name in ("online", "fitting", "fine_solves", "accuracy", "scaling", "whole_job"):
        print(f"\n## {name}.py", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, script], env=os.environ | ONE_THREAD, check=True)
