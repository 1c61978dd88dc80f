"""One fit: its options, the checks on its batches, its failed runs, and when it stops."""
