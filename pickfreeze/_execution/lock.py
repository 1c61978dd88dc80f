"""One fit at a time in a folder. The system frees the lock if its process dies."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from .._warnings import warn

_held: set[Lock] = set()


class Lock:
    def __init__(self, folder: Path) -> None:
        self._file = (folder / "lock").open("ab")
        _held.add(self)
        try:
            self._set(locked=True)
        except (BlockingIOError, PermissionError):
            self._close()
            raise ValueError(
                f"checkpoint {str(folder)!r} is in use by another process or fit. Wait for that to "
                f"end, or choose another folder. read_checkpoint gives its runs so far."
            ) from None
        except OSError as error:
            self._close()
            warn(
                f"checkpoint {str(folder)!r} is on a file system without locks ({error.strerror}). "
                f"The fit goes on; make sure that no other fit uses the folder at the same time."
            )

    def release(self) -> None:
        """Closing the file would not do, if ``func`` has started a process that shares it."""
        if not self._file.closed:
            try:
                self._set(locked=False)
            finally:
                self._close()

    def _set(self, locked: bool) -> None:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)

    def _close(self) -> None:
        _held.discard(self)
        self._file.close()


def _close_in_child() -> None:
    """So that a child which outlives a killed fit does not keep its folder locked."""
    for lock in list(_held):
        lock._close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
