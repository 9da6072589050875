"""Among the ranks of an MPI job that all do the same, only one writes files and progress."""

_leading = True


def is_first_rank() -> bool:
    """Whether this process writes files and progress. Outside an MPI job it always does."""
    return _leading


def become(rank: int) -> None:
    """Record the rank of this process in its MPI job."""
    global _leading
    _leading = not rank
