"""SurrogateIndices on rough simulators: its intervals, its screening, and a plain Gaussian process.

Add ``tuning`` to the command to run the models that the constants were set on. For the interval
score of another version, put its checkout on PYTHONPATH.
"""

import resource
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import peers
import simulators
from common import covered, over_seeds, run, side_by_side, table
from scipy import stats
from sklearn.model_selection import KFold

import pickfreeze as pf

SEEDS = 8
MODELS = simulators.TUNING if "tuning" in sys.argv else simulators.PUBLISHED
TABLES = ("first_order", "total_order", "shapley")


def fitted(model, seed):
    """On Sobol' points for even seeds, and on a random table for odd ones."""
    estimator = pf.SurrogateIndices(budget=model.n_runs, random_state=seed)
    if seed % 2 == 0:
        return estimator.fit(model.inputs, model.func).result_
    x = model.inputs.sample(model.n_runs, random_state=seed).to_numpy()
    return estimator.fit_data(model.inputs, x, model.func(x)).result_


def _one(model, seed):
    """For each index: its four numbers, its worst case, R², and whether its input is listed."""
    result = fitted(model, seed)
    numbers = np.vstack([getattr(result, name) for name in TABLES])
    worst = getattr(result, "worst_case", numbers[:, 2:])
    with warnings.catch_warnings(action="ignore"):
        listed = np.isin(model.inputs.names, result.negligible(0.05))
    return np.c_[numbers, worst, np.full(len(numbers), result.surrogate_r2), np.tile(listed, 3)]


def _figures(model):
    found, d = over_seeds(partial(_one, model), SEEDS), len(model.inputs)
    truth = np.concatenate([getattr(model, name) for name in TABLES])
    estimate, _, low, high = np.moveaxis(found[..., :4], -1, 0)
    large, r2, listed = truth > 0.01, found[:, 0, 6], found[:, :d, 7]
    outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    needed = 3.92 * np.sqrt(np.mean((estimate - truth)[:, large] ** 2))
    return [
        np.median(r2),
        np.mean(high - low + 40 * outside),
        covered(found, truth, model.known_to)[:, large].mean(),
        covered(found[..., 2:], truth, model.known_to)[:, large].mean(),
        np.sqrt(np.mean((high - low)[:, large] ** 2)) / needed,
        listed[r2 > 0.8, model.n_active :].mean(),
        np.mean(listed[r2 > 0.8] @ model.total_order > 0.05),
    ]


def intervals():
    found = {make.__name__: _figures(make()) for make in MODELS}
    each = np.array(list(found.values()))
    found["Overall"] = np.nanmean(each, axis=0)
    found["Overall"][[1, 4]] = stats.gmean(each[:, 1]), np.median(each[:, 4])
    found["hidden_interaction"] = _figures(simulators.hidden_interaction())
    forms = (".2f", ".3f", ".0%", ".0%", ".1f", ".0%", ".0%")
    rows = [
        [
            name,
            *(format(v, f) if np.isfinite(v) else "" for v, f in zip(figures, forms, strict=True)),
        ]
        for name, figures in found.items()
    ]
    header = ["R²", "Score", "Coverage", "Worst case", "Width", "Idle listed", "Wrong lists"]
    table("Rough simulators", ["Model", *header], rows)


def unexplained_by_a_process(x, y, seed):
    residuals = [
        y[held_out] - peers.plain_gaussian_process(x[training], y[training])(x[held_out])
        for training, held_out in KFold(6, shuffle=True, random_state=seed).split(x)
    ]
    return np.mean(np.concatenate(residuals) ** 2) / y.var()


def _beside_a_process(model, seed):
    x = model.inputs.sample(model.n_runs, random_state=seed).to_numpy()
    y, estimator = model.func(x), pf.SurrogateIndices(random_state=seed)
    ours = 1 - estimator.fit_data(model.inputs, x, y).result_.surrogate_r2
    return ours, unexplained_by_a_process(x, y, seed)


def process():
    found = {
        make.__name__: over_seeds(partial(_beside_a_process, make()), 4).mean(axis=0)
        for make in MODELS
    }
    found["Overall"] = stats.gmean(list(found.values()))
    rows = [[name, f"{a:.3f}", f"{b:.3f}", f"{a / b:.2f}"] for name, (a, b) in found.items()]
    table("Held-out 1 − R²", ["Model", "Ours", "The process", "Ratio"], rows)


def process_time():
    model = simulators.many_weak()
    x = model.inputs.sample(300, random_state=0).to_numpy()
    ours, theirs = side_by_side(
        lambda: pf.SurrogateIndices(random_state=0).fit_data(model.inputs, x, model.func(x)),
        lambda: unexplained_by_a_process(x, model.func(x), 0),
        repeats=3,
    )
    row = [f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.1f}"]
    table("50 inputs and 300 runs", ["Ours", "Six folds of the process", "Ratio"], [row])


def _one_fit(d):
    """In a process of its own, so that the peak is this fit's."""

    def func(x):
        return x @ (1 / np.arange(1, d + 1)) + 2 * np.abs(x[:, 0] + x[:, 5] - 1)

    inputs, start = {f"x{j}": stats.uniform() for j in range(d)}, time.perf_counter()
    r2 = pf.SurrogateIndices(random_state=0).fit(inputs, func).result_.surrogate_r2
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{d:,}|{time.perf_counter() - start:.0f} s|{peak:,.0f} MB|{r2:.3f}")


def many_inputs():
    commands = [
        [sys.executable, "-c", f"import calibration as c; c._one_fit({d})"] for d in (100, 1000)
    ]
    lines = [subprocess.check_output(each, cwd=sys.path[0], text=True) for each in commands]
    rows = [line.strip().split("|") for line in lines]
    table("At the default size", ["Inputs", "Time", "Peak", "R²"], rows)


if __name__ == "__main__":
    if "tuning" in sys.argv:
        sys.argv.remove("tuning")
    run(intervals, process, process_time, many_inputs)
