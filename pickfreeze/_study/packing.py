"""Inputs as a pickle within a result's pickle.

They may be made of a user's classes, which cannot be pickled, or are missing where the result is
opened. Neither must keep the result itself from being stored or read.
"""

from __future__ import annotations

import pickle

from .._models.inputs import Inputs
from .._results.base import RunsNotKept


def packed(inputs: Inputs) -> bytes | None:
    """None if they cannot be pickled."""
    try:
        return pickle.dumps(inputs)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def unpacked(inputs: Inputs | bytes) -> Inputs:
    try:
        return pickle.loads(inputs) if isinstance(inputs, bytes) else inputs
    except (AttributeError, ImportError) as error:
        raise RunsNotKept(f"The runs need the study's inputs, but: {error}.") from error
