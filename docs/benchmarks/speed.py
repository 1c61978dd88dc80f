"""Time and memory, beside the peers. Memory is the peak of a fresh process (Linux)."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import peers
from common import run, side_by_side, table
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems

WING = problems.wing_weight()


def wing(n, **options):
    options = {"control": None, "random_state": 0, **options}
    return pf.SobolIndices(n_samples=n, **options).fit(WING.inputs, WING.func).result_.summary()


def v3(n):
    return pf.PickFreezeVariance(n_samples=n).fit(problems.example_1().model).result_.summary()


def six_lines(n):
    rng = np.random.default_rng()
    y = rng.beta(4, 4, n)
    x1 = rng.normal(y, 0.5**0.5)
    x2 = rng.normal(y, 0.5**0.5)
    return np.sum((x1 - x1.mean()) * (x2 - x2.mean())) / (n - 1)


def series(k, **options):
    t = np.linspace(0, 1, k)

    def func(x):
        return WING.func(x)[:, None] * np.exp(-t * x[:, [2]] / 8) + np.sin(6 * t) * x[:, [0]]

    return pf.SobolIndices(random_state=0, **options).fit(WING.inputs, func).result_.aggregated()


def time():
    x = np.random.default_rng(0).random((10**6, 10))
    y, columns = x @ np.arange(10), np.ascontiguousarray(x.T)
    studies = [
        (
            "Wing weight, N = 2^17",
            lambda: wing(2**17),
            "SALib",
            lambda: peers.salib(WING, 2**17),
            2,
        ),
        (
            "Wing weight, N = 2^17",
            lambda: wing(2**17),
            "OpenTURNS",
            lambda: peers.openturns(WING, 2**17),
            5,
        ),
        (
            "The same with second order, N = 2^14",
            lambda: wing(2**14, second_order=True),
            "SALib",
            lambda: peers.salib(WING, 2**14, second_order=True),
            3,
        ),
        (
            "Example 1, V3, N = 10^7",
            lambda: v3(10**7),
            "six lines of NumPy",
            lambda: six_lines(10**7),
            9,
        ),
        (
            "Given data, 10^6 × 10",
            lambda: pf.GivenDataSobol().fit(x, y),
            "argsort of the columns",
            lambda: [np.argsort(column) for column in columns],
            5,
        ),
    ]
    rows = []
    for study, ours, peer, theirs, repeats in studies:
        a, b = side_by_side(ours, theirs, repeats=repeats)
        ratio = f"{b / a:.1f} times as fast" if b > 1.5 * a else f"{a / b:.2f} times the time"
        rows.append([study, f"{a:.2f} s", peer, f"{b:.2f} s", ratio])
    table("Time", ["Study", "pickfreeze", "Peer", "Its time", "Ratio"], rows)


def control():
    studies = {
        "Wing weight, N = 512": lambda **o: wing(512, **o),
        "Wing weight, N = 2^14, second order": lambda **o: wing(2**14, second_order=True, **o),
        "Wing weight, N = 2^17": lambda **o: wing(2**17, **o),
        "Wing weight, N = 2^20": lambda **o: wing(2**20, **o),
        "100 outputs, N = 1,024": lambda **o: series(100, **o),
        "1,000 outputs, N = 1,024": lambda **o: series(1000, **o),
    }
    rows = []
    for name, study in studies.items():
        calls = [lambda s=study, c=c: s(control=c) for c in (None, "auto")]
        plain, controlled = side_by_side(*calls, repeats=3)
        rows.append([name, f"{plain:.2f} s", f"{controlled - plain:.2f} s"])
    table("The control's time", ["Study", "`control=None`", "The control adds"], rows)


def peak(code):
    """The peak resident memory, in MB, of a new process that runs ``code`` beside this module."""
    report = "print(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
    command = [sys.executable, "-c", f"from speed import *\n{code}\n{report}"]
    return f"{int(subprocess.check_output(command, cwd=Path(__file__).parent)) / 1024:,.0f} MB"


def memory():
    rows = [
        ["Imports alone", peak("pass"), ""],
        ["Wing weight, N = 2^17", peak("wing(2**17)"), peak("wing(10 * 2**17)")],
        [
            "The same with the control",
            *(peak(f"wing({k} * 2**17, control='auto')") for k in (1, 10)),
        ],
        ["Example 1, V3, N = 10^7", peak("v3(10**7)"), peak("v3(10**8)")],
        [
            "100 outputs, with the control",
            peak("series(100)"),
            peak("series(1000)") + " (1,000 outputs)",
        ],
        *(
            [f"Wing weight in {name}", peak(f"peers.{name.lower()}(WING, 2**17)"), ""]
            for name in ("SALib", "OpenTURNS", "SciPy")
        ),
    ]
    table("Peak memory", ["Study", "Peak", "At ten times the size"], rows)


def field(control):
    """100,000 outputs of three inputs at 64 rows, which are 244 MB of values."""
    t = np.linspace(0, 3, 100_000)
    pf.SobolIndices(n_samples=64, control=control, random_state=0).fit(
        {name: stats.uniform() for name in "abc"},
        lambda x: np.sin(3 * x[:, :1] * t) + x[:, 1:2] * t + x[:, 2:] ** 2 * np.cos(t),
    )


def fields():
    rows = [[f"`control={control!r}`", peak(f"field({control!r})")] for control in (None, "auto")]
    table("Peak memory for 100,000 outputs", ["Setting", "Peak"], rows)


def reports():
    inputs, weights = {f"x{j}": stats.uniform() for j in range(200)}, 0.8 ** np.arange(200)
    estimators = {
        "`SobolIndices`, 256 rows": pf.SobolIndices(n_samples=256, control=None, random_state=0),
        "`SurrogateIndices`, 400 runs": pf.SurrogateIndices(budget=400, random_state=0),
        "`MorrisScreening`, 10 rows": pf.MorrisScreening(random_state=0),
    }
    rows = []
    for name, each in estimators.items():
        calls = [
            lambda e=each: e.fit(inputs, lambda x: x @ weights + x[:, 0] * x[:, 1]),
            lambda e=each: e.result_.to_html(),
        ]
        rows.append([name, *(f"{s:.1f} s" for s in side_by_side(*calls, repeats=3))])
    table("200 inputs", ["Study", "Fit", "Report"], rows)


if __name__ == "__main__":
    run(time, control, memory, fields, reports)
