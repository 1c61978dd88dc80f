"""A folder of finished batches. The manual's page on expensive models gives the format."""

from __future__ import annotations

import ast
import bisect
import contextlib
import io
import json
import math
import os
import re
import sys
import time
import uuid
import zipfile
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.checks import listing
from .._utils.labels import names_with, time_dtype
from .._utils.types import Record
from .._utils.warnings import warn
from .batch import Batch, Draws
from .store import Store

# One fit at a time in a folder. The system frees the lock if its process dies.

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


# One batch as the bytes of an ``.npz`` file, with a copy of its study's record.


# The outputs' names that JSON holds only as text.
FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "Decimal": Decimal,
    "Fraction": Fraction,
    "complex": complex,
    "bytes": ast.literal_eval,
}


def _kind_of(name: Any) -> str:
    return type(name).__name__ if type(name).__name__ in FROM_TEXT else ""


class Damaged(Exception):
    """A file is not as it was written."""


def to_bytes(batch: Batch, study: Record) -> bytes:
    header: dict[str, Any] = {
        "study": study,
        "outputs": batch.names,
        "invalid": batch.invalid,
        "unseeded": sorted(batch.unseeded),
    }
    arrays: dict[str, Any] = {"outputs": batch.outputs}
    if batch.draws is not None:
        arrays["draws"], header["draws"] = batch.draws
    if (dtype := time_dtype(batch.names)) is not None:
        header["times"] = dtype
    if any(kinds := [_kind_of(name) for name in batch.names]):
        header["kinds"] = kinds
    if batch.sizes is not None:
        header["sizes"] = batch.sizes.tolist()
    buffer, text = io.BytesIO(), json.dumps(header, default=str).encode()
    np.savez(buffer, header=np.frombuffer(text, dtype=np.uint8), **arrays)
    return buffer.getvalue()


def from_bytes(data: bytes, start: int, stop: int) -> tuple[Batch, Record]:
    """Each member is read whole, which checks its checksum, before NumPy sees any of it."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        arrays = {name: np.load(io.BytesIO(m), allow_pickle=False) for name, m in members.items()}
        header = json.loads(arrays["header.npy"].tobytes())
        names = header["outputs"]
        if "kinds" in header:
            pairs = zip(header["kinds"], names, strict=True)
            names = [FROM_TEXT[kind](name) if kind else name for kind, name in pairs]
        batch = Batch(
            start,
            stop,
            arrays["outputs.npy"],
            names_with(header.get("times"), names),
            header["invalid"],
            frozenset(header["unseeded"]),
            Draws(arrays["draws.npy"], tuple(header["draws"])) if "draws" in header else None,
            np.array(header["sizes"]) if "sizes" in header else None,
        )
        return batch, header["study"]
    except MemoryError:
        raise
    except Exception as error:  # damage to a zip's own fields shows as errors of any kind
        raise Damaged from error


# The folder.

FORMAT_VERSION = 1
MANIFEST = "study.json"
SYNC_SECONDS = 2.0  # waiting for the disk more often costs more than a power cut could lose
BATCH_FILE = re.compile(r"(rows|pilot)-(\d+)-(\d+)\.npz")


class Folder(Store):
    """What a checkpoint holds. Reading it takes no lock, and changes nothing."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.damaged: list[str] = []
        self.copies: dict[str, Record] = {}  # each distinct copy of the study, by a file with it
        manifest = self._read_manifest()
        for name in sorted(file.name for file in path.iterdir()):
            if match := BATCH_FILE.fullmatch(name):
                self._add(match[1], int(match[2]), int(match[3]))
        # Without runs there is nothing to keep.
        self.study: Record | None = (
            (manifest or [*self.copies.values()][-1]) if self.copies else None
        )

    def _read_manifest(self) -> Record | None:
        try:
            study = json.loads((self.path / MANIFEST).read_bytes())
            self._check_version(study["format_version"])
            if all(isinstance(study[part], dict) for part in ("rows", "options", "hints")):
                return dict(study)
        except FileNotFoundError:
            return None
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            pass
        self.damaged.append(MANIFEST)
        return None

    def _add(self, stage: str, start: int, stop: int) -> None:
        name = _file_name(stage, start, stop)
        try:
            _, study = from_bytes((self.path / name).read_bytes(), start, stop)
        except Damaged:
            self.damaged.append(name)
            return
        self._check_version(study["format_version"])
        if study not in self.copies.values():
            self.copies[name] = study
        bisect.insort(self._spans[stage], (start, stop))

    def _check_version(self, version: object) -> None:
        if version != FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {str(self.path)!r} must have format version {FORMAT_VERSION}, got "
                f"{version!r}. Upgrade pickfreeze to keep its runs, or choose another folder."
            )

    @property
    def exact_cells(self) -> bool:
        """False if the study was begun by release 0.1.0: see ``_models/rounded_cells.py``."""
        return self.study is None or bool(self.study.get("exact_cells", False))

    @property
    def id(self) -> str | None:
        """Tells the study from an equal one that is later begun in the same place."""
        return None if self.study is None else self.study.get("id")

    def load(self, stage: str, start: int, stop: int) -> Batch:
        return from_bytes((self.path / _file_name(stage, start, stop)).read_bytes(), start, stop)[0]


def folder_at(path: str | os.PathLike[str]) -> Path:
    """With ``~`` for the home folder, unless an earlier release has made a folder of that name."""
    return Path(path) if Path(path, MANIFEST).is_file() else Path(path).expanduser()


class Checkpoint(Folder):
    """A folder that a fit writes to. It holds the lock until `close`."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        path = folder_at(folder).absolute()  # func may change the working directory
        path.mkdir(parents=True, exist_ok=True)
        self.claimed, self._synced = False, -math.inf
        self._lock = Lock(path)
        try:
            super().__init__(path)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._lock.release()

    def claim(self, rows: Record, options: Record, weak_signs: Record) -> None:
        """Go on with the stored study, or start one. The caller has compared the two."""
        self.study = {
            "format_version": FORMAT_VERSION,
            "rows": rows if self.study is None else self.study["rows"],
            "options": options,
            "hints": weak_signs,  # the key of format version 1
            "exact_cells": self.exact_cells,
            "id": self.id or uuid.uuid4().hex,
        }
        self.claimed = True
        self._write_manifest()
        for name in set(self.damaged) - {MANIFEST}:
            (self.path / name).unlink()
        if self.damaged:
            warn(
                f"checkpoint {str(self.path)!r} has truncated or damaged files: "
                f"{listing(self.damaged, 5)}. They are made again, and their batches run again."
            )

    def drop_weak_signs(self, labels: set[str]) -> None:
        if labels and self.study is not None:
            self.study["hints"] = {k: v for k, v in self.study["hints"].items() if k not in labels}
            self._write_manifest()

    def save(self, stage: str, batch: Batch) -> None:
        assert self.study is not None
        self._write(_file_name(stage, batch.start, batch.stop), to_bytes(batch, self.study))

    def adopt(self, stage: str, batch: Batch) -> None:
        """Save a batch that was run before there was a checkpoint, to be read from it."""
        self.save(stage, batch)
        bisect.insort(self._spans[stage], (batch.start, batch.stop))

    def _write_manifest(self) -> None:
        self._write(MANIFEST, json.dumps(self.study, indent=1).encode())

    def _write(self, name: str, data: bytes) -> None:
        """The file appears whole or not at all."""
        partial = self.path / "partial.tmp"
        try:
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                if time.monotonic() - self._synced >= SYNC_SECONDS:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
            partial.replace(self.path / name)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise OSError(
                error.errno,
                f"Cannot write {name} to the checkpoint {str(self.path)!r}: {error.strerror}. "
                f"The batches stored so far are intact. If the disk is full, free some space; the "
                f"same call then resumes",
            ) from error


def _file_name(stage: str, start: int, stop: int) -> str:
    return f"{stage}-{start:012d}-{stop:012d}.npz"
