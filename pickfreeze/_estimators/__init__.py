"""The public classes and their bases."""
