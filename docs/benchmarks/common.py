"""What the benchmarks share. Each prints Markdown tables, for docs/benchmarks.md."""

import sys
import time
import warnings

import joblib
import numpy as np

warnings.simplefilter("ignore")


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    sys.stdout.flush()


def tables(titles, header, rows):
    """A table for each title, from rows whose cells after the first hold a figure for each."""
    for k, title in enumerate(titles):
        table(title, header, [[name, *(cell[k] for cell in cells)] for name, *cells in rows])


def side_by_side(*functions, repeats=5):
    """The median seconds of each function. They take turns, so all see the same machine."""
    seconds = np.empty((repeats, len(functions)))
    for turn in seconds:
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            turn[i] = time.perf_counter() - start
    return np.median(seconds, axis=0)


def over_seeds(function, n):
    """``function(seed)`` for the seeds 0 to n − 1, on all cores, as one array."""

    def some(seeds):
        warnings.simplefilter("ignore")
        return [function(int(seed)) for seed in seeds]

    parts = np.array_split(np.arange(n), 2 * joblib.cpu_count())
    return np.array(
        [x for part in joblib.Parallel(-1)(map(joblib.delayed(some), parts)) for x in part]
    )


def covered(numbers, truth, slack=0.0):
    """Whether intervals hold the truth. The last axis is estimate, std_error, ci_low, ci_high."""
    truth = np.asarray(truth)
    return (numbers[..., 2] - slack <= truth) & (truth <= numbers[..., 3] + slack)


def four(result):
    return result.estimate, result.std_error, result.ci_low, result.ci_high


def both_orders(result):
    """First-order and total rows, of a result or of a problem's known answers."""
    return np.concatenate([result.first_order, result.total_order])


def salib_problem(inputs):
    bounds = inputs.describe()[["min", "max"]].to_numpy().tolist()
    return {"num_vars": len(inputs), "names": list(inputs.names), "bounds": bounds}


def run(*sections):
    """Run the sections named on the command line, or all."""
    for section in sections:
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
