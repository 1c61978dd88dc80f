"""Learning a function from runs."""
