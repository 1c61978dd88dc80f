"""One batch as the bytes of an ``.npz`` file, with a copy of its study's record."""

from __future__ import annotations

import io
import json
import zipfile
from typing import Any

import numpy as np

from .._labels import names_with, time_dtype
from .._types import Record
from .batch import Batch
from .draws import Draws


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
        batch = Batch(
            start,
            stop,
            arrays["outputs.npy"],
            names_with(header.get("times"), header["outputs"]),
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
