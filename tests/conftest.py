import gc
import multiprocessing
import os
import random
import types

# The tests run side by side, where more threads only wait for one another. NumPy reads these once.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import dask
import matplotlib
import pytest
from hypothesis import settings
from joblib.externals.loky.backend import context
from matplotlib import pyplot

from pickfreeze._execution import seeds
from pickfreeze._methods.control_variate import surrogates
from pickfreeze._methods.value_of_information import of_data, of_inputs
from pickfreeze._surrogates import catalogue

collect_ignore = ["stored"]
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
# Workers start from a process that has made the slow imports once.
if "forkserver" in multiprocessing.get_all_start_methods():
    context.set_start_method("forkserver")
    dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
    multiprocessing.set_forkserver_preload(["pickfreeze", "pytest", "hypothesis"])


def pytest_collection_finish():
    """The garbage collector need not go through the libraries' objects again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True)
def no_test_depends_on_luck(monkeypatch):
    """Fits without a ``random_state`` get other seeds each, but the same ones in every run."""
    source = types.SimpleNamespace(randbits=random.Random(0).getrandbits)
    monkeypatch.setattr(seeds, "secrets", source)


@pytest.fixture
def first_learner_only(monkeypatch):
    """The default surrogate, without the search for a better one. That is much quicker."""
    monkeypatch.setattr(catalogue, "LEARNERS", catalogue.LEARNERS[:1])


@pytest.fixture
def few_cheap_runs(monkeypatch):
    """Surrogates are sampled at fewer points. The intervals allow for that."""
    monkeypatch.setattr(surrogates, "FEWEST_CHEAP_RUNS", 2**16)
    monkeypatch.setattr(of_data, "FEWEST_OUTER", 2**12)
    monkeypatch.setattr(of_inputs, "DRAWS", 2**13)


@pytest.fixture(autouse=True)
def short_search_where_the_control_is_not_the_point(request):
    """Tests of tables, workers and the like need a control, but not the best one."""
    folder = request.path.parent.name
    if folder in ("execution", "data") or (
        folder in ("study", "diagnostics") and "Sobol-c" in request.node.name
    ):
        request.getfixturevalue("first_learner_only")
    if folder in ("estimators", "study") or request.path.name == "test_joint.py":
        request.getfixturevalue("few_cheap_runs")
