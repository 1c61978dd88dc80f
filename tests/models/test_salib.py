"""Whatever SALib takes gives the inputs that SALib draws."""

import numpy as np
import pytest
from helpers import assert_near
from SALib.util import read_param_file, scale_samples
from scipy import stats

import pickfreeze as pf


def assert_as_in_salib(inputs, problem):
    u = np.tile([[0.05], [0.5], [0.95]], len(inputs))
    theirs = scale_samples(u, dict(problem))
    np.testing.assert_allclose(inputs.describe()[["5%", "50%", "95%"]].T, theirs)


@pytest.mark.parametrize(
    "problem",
    [
        {"names": [1, 2], "bounds": np.array([[0, 1], [2, 5]]), "groups": []},
        {"num_vars": 2, "bounds": [[0, 1, 0], [2, 5, 0]]},
        {"num_vars": 3, "names": [*"abc"], "bounds": [[-1, 1]]},
        {
            "names": [*"abc"],
            "bounds": [[0, 1, 0, 0], [2, 0.5, None, None], [0, 3, 1, 2]],
            "dists": ["unif", "norm", "truncnorm"],
            "outputs": ["y"],
        },
        {
            "names": [*"ab"],
            "bounds": [[1, 3, 0.25], [1, 2, np.nan]],
            "dists": ["triang", "lognorm"],
        },
    ],
)
def test_problems(problem):
    inputs = pf.Inputs.from_salib(problem)
    assert_as_in_salib(inputs, problem)
    assert inputs.groups is None and all(isinstance(name, str) for name in inputs.names)


@pytest.mark.parametrize("separator", [" ", ",", "\t", ";"])
def test_a_parameter_file(separator, tmp_path):
    lines = ["#name low high group dist", "a 0 1 g unif", "b 2 0.5 g norm", "c 1 10 NA logunif"]
    (path := tmp_path / "parameters.txt").write_text("\n".join(lines).replace(" ", separator))
    inputs = pf.Inputs.from_salib(path)
    assert_as_in_salib(inputs, read_param_file(path, separator))
    assert inputs.groups == {"g": ["a", "b"], "c": ["c"]}


def test_equal_bounds_are_a_constant_also_in_a_group():
    bounds = [[0, 1], [9.81, 9.81], [0, 2], [3, 3]]
    problem = {"names": [*"agbh"], "bounds": bounds, "groups": ["p", "p", "q", "r"]}
    estimator = pf.SobolIndices(n_samples=64, random_state=0)
    result = estimator.fit(pf.Inputs.from_salib(problem), lambda x: x.sum(axis=1)).result_
    assert result.inputs == ("p", "q") and result.runs["g"].eq(9.81).all()
    assert_near(result.first_order, [0.2, 0.8])


@pytest.mark.parametrize(
    ("dist", "bounds"),
    [("unif", [5, 2]), ("norm", [1, -2]), ("triang", [0, 10, 4]), ("lognorm", [2000, 300])],
)
def test_errors_quote_the_users_numbers(dist, bounds):
    with pytest.raises(ValueError, match="input 'a'") as caught:
        pf.Inputs.from_salib({"names": ["a"], "bounds": [bounds], "dists": [dist]})
    assert str(caught.value).endswith(f"got {bounds}.")


def test_unknown_keys_get_a_warning():
    problem = {"names": ["a"], "bounds": [[1, 2]]}
    with pytest.warns(pf.PickFreezeWarning, match="'distributions', which was read as 'dists'"):
        inputs = pf.Inputs.from_salib({**problem, "distributions": ["norm"]})
    assert inputs.describe()["95%"].iloc[0] == stats.norm(1, 2).ppf(0.95)
    with pytest.warns(pf.PickFreezeWarning, match="Did you mean 'groups'"):
        pf.Inputs.from_salib({**problem, "group": ["g"]})


def test_a_distribution_in_the_column_of_groups_gets_a_warning(tmp_path):
    (path := tmp_path / "parameters.txt").write_text("a 0 1 norm  # metres\nb 0 2\n")
    with pytest.warns(pf.PickFreezeWarning, match="'norm' stands in the fourth column"):
        assert pf.Inputs.from_salib(path).names == ("a", "b")
