"""The progress bar: the only place where a solve writes to the terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import InputError
from .report import Listener, Step

QUIET_SECONDS = 1.0  # a shorter run shows no bar, unless it is asked for


@contextmanager
def listening(progress: bool | Listener | None) -> Iterator[Listener]:
    """Turn the `progress` argument into a function that is called with each step."""
    if callable(progress):
        yield progress
    elif progress not in (None, True, False):
        raise InputError(f"progress is {progress!r}; give True, False, None or a function of one Step.")
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        from tqdm import tqdm

        layout = "{desc}: step {n} [{elapsed}{postfix}]"
        with tqdm(desc="solving", bar_format=layout, delay=0 if progress else QUIET_SECONDS, leave=False) as bar:

            def show(step: Step) -> None:
                bar.set_postfix_str(f"n = {step.n}, change {step.change:.1e}, ranks {step.ranks}", refresh=False)
                bar.update()

            yield show
    else:
        yield lambda step: None
