"""Tables that users bring: the table of runs, and existing data."""
