import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot

from pickfreeze._control import auto

collect_ignore = ["stored"]
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True)
def short_search_where_the_control_is_not_the_point(request, monkeypatch):
    """Tests of tables, workers and the like need a control, but not the best one."""
    is_about_plumbing = request.path.parent.name in ("execution", "tables")
    if is_about_plumbing or (
        request.path.parent.name == "study" and "Sobol-c" in request.node.name
    ):
        monkeypatch.setattr(auto, "worth_trying", lambda *arguments: iter(()))
