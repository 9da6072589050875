"""Among the ranks of an MPI job that all do the same, only one writes files and progress."""

_leading = True


def is_first_rank() -> bool:
    return _leading


def become(rank: int) -> None:
    global _leading
    _leading = not rank
