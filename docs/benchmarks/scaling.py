"""Workers and checkpoints: what they gain, what they cost, and how they scale."""

import pickle
import tempfile
import time
from pathlib import Path

import numpy as np
from common import run, side_by_side, table
from speed import WING, peak, wing

import pickfreeze as pf


def slow(x):
    """Burns 10 ms of CPU a run."""
    until = time.process_time() + 0.01 * len(x)
    while time.process_time() < until:
        pass
    return WING.func(x)


def stored(study, *args, **options):
    with tempfile.TemporaryDirectory() as folder:
        study(*args, checkpoint=folder, **options)
        return [path.stat().st_size for path in Path(folder).glob("*.npz")]


def slow_study(**options):
    pf.SobolIndices(n_samples=128, control=None, **options).fit(WING.inputs, slow)


def workers():
    start = time.perf_counter()
    wing(128, n_jobs=2)
    launch = time.perf_counter() - start
    one, two, kept = side_by_side(
        slow_study, lambda: slow_study(n_jobs=2), lambda: stored(slow_study), repeats=3
    )
    rows = [
        ["One worker", f"{one:.2f} s", ""],
        [
            f"Two workers, after {launch:.1f} s to start them",
            f"{two:.2f} s",
            f"{one / two:.2f} times as fast",
        ],
        ["One worker, with a checkpoint", f"{kept:.2f} s", f"{kept / one - 1:.1%} more"],
    ]
    table("1,536 runs of 10 ms", ["Setting", "Time", "Against one worker"], rows)


def rows():
    found = []
    for name, code in [
        ("Two workers", "wing({}, n_jobs=2)"),
        ("A checkpoint", "stored(wing, {})"),
        ("Both", "stored(wing, {}, n_jobs=2)"),
    ]:
        calls = [code.format(n) for n in (2**18, 10 * 2**18)]
        small, large = side_by_side(*(lambda call=call: eval(call) for call in calls), repeats=1)
        peaks = [peak(f"from scaling import stored\n{call}") for call in calls]
        found.append([name, f"{small:.2f} s", f"{large:.2f} s", *peaks])
    table(
        "Wing weight at N = 2^18 and at ten times that",
        ["Setting", "Time", "Ten times", "Peak", "Ten times"],
        found,
    )


def per_batch():
    """The main process's costs, from batches so small and cheap that nothing else counts."""
    n, sizes = 1024, []

    def nothing(x):
        return x[:, 0]

    def study(**options):
        pf.SobolIndices(n_samples=n, batch_size=1, control=None, **options).fit(
            WING.inputs, nothing
        )

    def kept():
        sizes[:] = stored(study)

    alone, shared, saved = side_by_side(study, lambda: study(n_jobs=2), kept, repeats=3) / n
    values = np.random.default_rng(0).random((10**7, 2))
    (summing,) = side_by_side(lambda: pf.PickFreezeVariance().fit_values(values), repeats=3)
    found = [
        ["A batch in one process", f"{alone * 1e3:.2f} ms"],
        ["A batch through a worker", f"{shared * 1e3:.2f} ms"],
        ["Storing a batch", f"{(saved - alone) * 1e3:.2f} ms"],
        ["Summing a run's output", f"{summing / values.size * 1e9:.0f} ns"],
        [
            "The ten inputs, as sent to a worker",
            f"{len(pickle.dumps(WING.inputs)) / 1e3:.0f} kB",
        ],
        [
            "A stored batch, beside 8 bytes a run and output",
            f"{(np.mean(sizes) - 96) / 1e3:.1f} kB",
        ],
    ]
    table("Unit costs", ["What", "Cost"], found)


if __name__ == "__main__":
    run(workers, rows, per_batch)
