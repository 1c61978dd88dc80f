"""A folder of finished batches. The manual's page on expensive models gives the format."""

from __future__ import annotations

import bisect
import contextlib
import io
import json
import math
import os
import re
import sys
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import listing
from .._types import Record
from .._warnings import warn
from .batch import Batch
from .draws import Draws

FORMAT_VERSION = 1
MANIFEST = "study.json"
SYNC_SECONDS = 2.0  # waiting for the disk more often costs more than a power cut could lose
BATCH_FILE = re.compile(r"(rows|pilot)-(\d+)-(\d+)\.npz")
DAMAGE = (zipfile.BadZipFile, ValueError, EOFError, KeyError, NotImplementedError, RuntimeError)


class Checkpoint:
    """Holds the folder's lock until `close`. The system releases it if the process dies."""

    def __init__(
        self, folder: str | os.PathLike[str], differences: Callable[[Record, Record], list[str]]
    ) -> None:
        """``differences`` says in words how the records of two studies differ."""
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = (self.folder / "lock").open("ab")
        self._spans: dict[str, list[tuple[int, int]]] = {"rows": [], "pilot": []}
        self._damaged: list[str] = []
        self.claimed = False
        self._synced = -math.inf
        try:
            self._take_lock()
            self.study = self._read_study(differences)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._lock.close()

    def _take_lock(self) -> None:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise ValueError(
                f"checkpoint {str(self.folder)!r} is in use by another process or fit. Wait for "
                f"that to end, or choose another folder."
            ) from None

    def _read_study(
        self, differences: Callable[[Record, Record], list[str]]
    ) -> dict[str, Any] | None:
        """The stored study, if any. Each batch has a copy, in case the manifest is lost."""
        study = None
        try:
            study = self._check_version(json.loads((self.folder / MANIFEST).read_bytes()))
        except FileNotFoundError:
            pass
        except (json.JSONDecodeError, UnicodeDecodeError):
            self._damaged.append(MANIFEST)
        for path in sorted(self.folder.iterdir()):
            if not (match := BATCH_FILE.fullmatch(path.name)):
                continue
            try:
                header, _, _ = _read_batch(path)
            except DAMAGE:
                self._damaged.append(path.name)
                continue
            study = study or self._check_version(header["study"])
            if changes := differences(study["rows"], header["study"]["rows"]):
                raise ValueError(
                    f"checkpoint {str(self.folder)!r} holds {path.name} from another study: "
                    f"{'; '.join(changes)}. Remove that file."
                )
            bisect.insort(self._spans[match[1]], (int(match[2]), int(match[3])))
        return study if any(self._spans.values()) else None  # without runs there is nothing to keep

    def _check_version(self, study: Any) -> dict[str, Any]:
        version = study.get("format_version") if isinstance(study, dict) else None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {str(self.folder)!r} must have format version {FORMAT_VERSION}, got "
                f"{version!r}. Upgrade pickfreeze, or choose another folder."
            )
        return study

    def claim(self, rows: Record, options: Record, hints: Record) -> None:
        """Go on with the stored study, or start one. The caller has compared the two."""
        self.study = {
            "format_version": FORMAT_VERSION,
            "rows": rows,
            "options": options,
            "hints": hints,
            "exact_cells": self.exact_cells,
        }
        self.claimed = True
        self._write(MANIFEST, json.dumps(self.study, indent=1).encode())
        for name in self._damaged:
            if name != MANIFEST:
                (self.folder / name).unlink()
        if self._damaged:
            warn(
                f"checkpoint {str(self.folder)!r} has truncated or damaged files: "
                f"{listing(self._damaged, 5)}. They are made again, and their batches run again."
            )

    @property
    def exact_cells(self) -> bool:
        """False if the study was begun by release 0.1.0: see ``_models/rounded_cells.py``."""
        return self.study is None or bool(self.study.get("exact_cells", False))

    def drop_hints(self, labels: set[str]) -> None:
        """Forget hints that turned out to be counters."""
        if labels and self.study is not None:
            self.study["hints"] = {k: v for k, v in self.study["hints"].items() if k not in labels}
            self._write(MANIFEST, json.dumps(self.study, indent=1).encode())

    def rows_stored(self, stage: str) -> int:
        """Where the last stored batch ends."""
        return max((stop for _, stop in self._spans[stage]), default=0)

    def runs_per_row(self) -> int | None:
        """That of the first stored batch, if there is one."""
        for start, stop in self._spans["rows"][:1]:
            return len(self.load("rows", start, stop).outputs) // (stop - start)
        return None

    def align(self, stage: str, start: int, stop: int) -> int:
        """The end of the stored batch at ``start``; else ``stop``, or the next stored start."""
        spans = self._spans[stage]
        at = bisect.bisect_left(spans, (start, 0))
        if at == len(spans):
            return stop
        return spans[at][1] if spans[at][0] == start else min(stop, spans[at][0])

    def has(self, stage: str, start: int, stop: int) -> bool:
        spans = self._spans[stage]
        at = bisect.bisect_left(spans, (start, stop))
        return spans[at : at + 1] == [(start, stop)]

    def load(self, stage: str, start: int, stop: int) -> Batch:
        header, outputs, x = _read_batch(self.folder / _file_name(stage, start, stop))
        names, unseeded = tuple(header["outputs"]), frozenset(header["unseeded"])
        draws = None if x is None else Draws(x, tuple(header["draws"]))
        return Batch(start, stop, outputs, names, header["invalid"], unseeded, draws)

    def save(self, stage: str, batch: Batch) -> None:
        header: dict[str, Any] = {
            "study": self.study,
            "outputs": batch.names,
            "invalid": batch.invalid,
            "unseeded": sorted(batch.unseeded),
        }
        arrays: dict[str, Any] = {"outputs": batch.outputs}
        if batch.draws is not None:
            arrays["draws"], header["draws"] = batch.draws
        buffer = io.BytesIO()
        text = np.frombuffer(json.dumps(header, default=str).encode(), dtype=np.uint8)
        np.savez(buffer, header=text, **arrays)
        self._write(_file_name(stage, batch.start, batch.stop), buffer.getvalue())

    def _write(self, name: str, data: bytes) -> None:
        """The file appears whole or not at all."""
        partial = self.folder / "partial.tmp"
        try:
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                if time.monotonic() - self._synced >= SYNC_SECONDS:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
            partial.replace(self.folder / name)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise OSError(
                error.errno,
                f"Cannot write {name} to the checkpoint {str(self.folder)!r}: {error.strerror}. "
                f"The batches stored so far are intact. If the disk is full, free some space; the "
                f"same call then resumes",
            ) from error


def _file_name(stage: str, start: int, stop: int) -> str:
    return f"{stage}-{start:012d}-{stop:012d}.npz"


def _read_batch(path: Path) -> tuple[dict[str, Any], Any, Any]:
    """Read a batch file. The zip format's checksums expose damage."""
    with np.lib.npyio.NpzFile(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
        return json.loads(stored["header"].tobytes()), stored["outputs"], stored.get("draws")
