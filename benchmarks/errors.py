"""The one way in which a benchmark fails."""


class BenchmarkError(Exception):
    """A run could not be made, or missed its goal. The message says which, and why."""
