"""How rows are cut into batches. Neither the workers nor the clock have a say."""

from dataclasses import dataclass

BATCHES = 64  # a study has at least this many batches, if it has the rows
FIRST = 16  # batches start this small and grow, so that a large cap does not delay a first look


def power_of_two_below(n: int) -> int:
    """The greatest one that is at most n, and at least 1."""
    return 1 << (max(n, 1).bit_length() - 1)


@dataclass(frozen=True)
class Schedule:
    n_rows: int
    batch_size: int | None  # None for "auto"
    smallest: int
    largest: int

    def stop_after(self, start: int, limit: int) -> int:
        """Where the batch that begins at ``start`` ends, at ``limit`` at the latest."""
        size = self.batch_size
        if size is None:
            size = min(self.n_rows // BATCHES, max(start // 8, FIRST), self.largest)
            size = max(power_of_two_below(size), self.smallest)
            # With batches of two sizes, a transposed or broadcast output cannot pass for valid.
            if start == 0 and self.n_rows >= 16:
                size *= 2
        stop = (start // size + 1) * size
        if self.batch_size is None:  # leave no batch smaller than the smallest
            if stop - start < self.smallest:
                stop += size
            if limit - stop < self.smallest:
                stop = limit
        return min(stop, limit)
