"""Running checks in another process, which is replaced when one of them crashes, hangs or fails."""

from __future__ import annotations

import io
import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from typing import Any

from tqdm import tqdm

SECONDS = 600  # for one check; this only ends a hang


class Failed(Exception):
    """A check ran to its end, and did not like what it saw."""


def _serve(connection: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's
    sys.stderr = io.StringIO()  # or the compiler's progress bar would overwrite the parent's
    tqdm.set_lock(threading.RLock())  # its usual one is a semaphore, which a killed process leaks with a warning
    while True:
        try:
            check = connection.recv()
        except EOFError:
            return
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning):  # so that no route gives way
                connection.send((check(), None, True))
        except Failed as failure:
            connection.send((None, str(failure), True))
        except Exception as error:  # a CUDA error may have spoiled the context for good
            connection.send(
                (None, ", ".join([*getattr(error, "__notes__", ()), f"{type(error).__name__}: {error}"]), False)
            )


class Worker:
    _process: BaseProcess | None = None

    def attempt(self, check: Callable[[], Any]) -> tuple[Any, str | None]:
        """What the check returned, or why it failed."""
        if self._process is None:
            spawning = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
            self._connection, theirs = spawning.Pipe()
            process = spawning.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            self._process = process
            theirs.close()
        value, failure, is_sound = None, f"it did not end within {SECONDS} s", False
        try:
            self._connection.send(check)
            if self._connection.poll(SECONDS):
                value, failure, is_sound = self._connection.recv()
        except (EOFError, OSError):
            self._process.join(10)
            failure = f"the process crashed ({_ending(self._process.exitcode)})"
        if not is_sound:
            self.close()
        return value, failure

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.join()
            self._connection.close()


def _ending(code: int | None) -> str:
    if code is not None and code < 0:
        return signal.strsignal(-code) or f"signal {-code}"
    return f"exit status {code}"
