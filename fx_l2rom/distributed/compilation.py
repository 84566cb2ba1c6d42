"""A cache of compiled forms that no interrupted compile can block.

FFCx claims an entry by creating NAME.c, and marks it finished with NAME.c.cached. Whoever finds the
first without the second waits 10 s and fails: for good if the compiler's process was killed, and
needlessly if it is only slow.

Here a process holds a lock while it compiles, which the system drops when the process ends, and the
others wait for that. An entry that is unfinished and not locked may yet belong to a live program
that knows nothing of the locks, or to an orphaned C compiler. So it is left as it is, and the form
is looked for, in the same way, in a subfolder.
"""

from __future__ import annotations

import fcntl
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any

from ffcx.codegeneration import jit

_SUBFOLDER = "retry"
_LOCKS: ContextVar[ExitStack | None] = ContextVar("locks", default=None)


class _UnfinishedError(Exception):
    """The folder's entry for this form can be neither loaded nor claimed."""


def protect_form_cache() -> None:
    """Wrap FFCx's entry points, which every `fem.form` and `fem.Expression` goes through.

    FFCx tells an entry's name only to `get_cached_module`, so the lock is taken there, and dropped
    when the compile that asked has ended.
    """
    jit.get_cached_module = _locking(jit.get_cached_module)
    jit.compile_forms = _retrying(jit.compile_forms)
    jit.compile_expressions = _retrying(jit.compile_expressions)


def _retrying(compile_objects: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(compile_objects)
    def retrying(*arguments: Any, **settings: Any) -> Any:
        if settings.get("cache_dir") is None:
            return compile_objects(*arguments, **settings)
        while True:
            with ExitStack() as locks, suppress(_UnfinishedError):
                locks.callback(_LOCKS.reset, _LOCKS.set(locks))
                return compile_objects(*arguments, **settings)
            settings["cache_dir"] = Path(settings["cache_dir"], _SUBFOLDER)

    return retrying


def _locking(look_up: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(look_up)
    def locking(name: str, objects: list[str], folder: Path, timeout: int) -> Any:
        claim, finished = Path(folder, f"{name}.c"), Path(folder, f"{name}.c.cached")
        if (locks := _LOCKS.get()) is not None and not (claim.exists() and finished.exists()):
            # On a file system without locks, each process compiles for itself.
            with suppress(OSError):
                claim.parent.mkdir(parents=True, exist_ok=True)
                fcntl.flock(
                    locks.enter_context(claim.with_suffix(".lock").open("a")), fcntl.LOCK_EX
                )
            if claim.exists() != finished.exists():
                raise _UnfinishedError
        return look_up(name, objects, folder, timeout)

    return locking
