"""A command's output folder. A result is built aside, and moves in only when it is complete."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fx_l2rom.reduced.atomic import atomic_write

_RESULT = ("model.npz", "control.xdmf", "control.h5", "report.json", "report.html")
_FIGURES = "figures"


@dataclass(frozen=True)
class Folder:
    """The folder's layout. One rank calls the methods."""

    path: Path

    @property
    def checkpoint(self) -> Path:
        return self.path / ".checkpoint"

    @property
    def staging(self) -> Path:
        return self.path / ".staging"

    @property
    def _moving(self) -> Path:
        """Exists while files move in; a run killed then has left no result worth protecting."""
        return self.path / ".moving"

    def prepare(self, *, force: bool) -> None:
        """Find out before the work starts whether its result can be written."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as probe:
                probe.write(b"0" * 4096)
        except OSError as error:
            cause = "it is not a folder" if self.path.is_file() else error.strerror
            raise ValueError(f"cannot write to {self.path}: {cause}") from error
        self._check_free(force)
        shutil.rmtree(self.staging, ignore_errors=True)

    def publish(self, report: dict[str, Any], *, force: bool) -> None:
        """Stage report.json, move all files in, and drop the figures of an earlier result."""
        with atomic_write(self.staging / "report.json") as stream:
            stream.write(json.dumps(report, indent=2).encode())
        self._check_free(force)
        staged = sorted(p.relative_to(self.staging) for p in self.staging.rglob("*") if p.is_file())
        self._moving.touch()
        if Path("report.html") not in staged:
            (self.path / "report.html").unlink(missing_ok=True)
        for name in self._figures():
            (self.path / name).unlink(missing_ok=True)
        for name in staged:
            (self.path / name).parent.mkdir(exist_ok=True)
            os.replace(self.staging / name, self.path / name)
        shutil.rmtree(self.staging)
        shutil.rmtree(self.checkpoint, ignore_errors=True)
        self._moving.unlink()

    def _figures(self) -> list[Path]:
        """The figures that the earlier result lists. Other files in that folder are the user's."""
        try:
            names = json.loads((self.path / "report.json").read_text(encoding="utf-8"))["figures"]
            return [Path(_FIGURES) / Path(name).name for name in names]
        except (OSError, ValueError, KeyError, TypeError):
            return []

    def _check_free(self, force: bool) -> None:
        for target in (self.path / name for name in _RESULT):
            if target.is_dir():
                raise ValueError(f"{target} is a folder, so it cannot be replaced")
            if target.exists() and not (force or self._moving.exists()):
                raise ValueError(f"{target} exists; pass --force to replace the result")
        if (self.path / _FIGURES).is_file():
            raise ValueError(f"{self.path / _FIGURES} is a file, where the figures' folder belongs")
