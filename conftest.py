"""No test depends on luck. That includes the docstrings' and the manual's examples."""

import random
import secrets

import pytest


@pytest.fixture(autouse=True)
def seeds_for_random_state_none(request, monkeypatch):
    """``random_state=None`` takes its seeds from a stream that follows from the test's name."""
    monkeypatch.setattr(secrets, "randbits", random.Random(request.node.name).getrandbits)
