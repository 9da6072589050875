"""The command `dre-tt`. Results go to standard output or a file, and all else to standard error."""

import os
import sys
import warnings
from collections.abc import Sequence

from ..base.errors import ConvergenceError, InputError
from .commands import say
from .parser import parser

MISTAKE, NO_CONVERGENCE, INTERRUPTED, CLOSED_PIPE = 2, 1, 130, 141  # exit statuses


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"dre-tt: notice: {message}")
            options.run(options)
        sys.stdout.flush()
    except (InputError, ConvergenceError) as error:
        say(f"dre-tt: error: {error}")
        return MISTAKE if isinstance(error, InputError) else NO_CONVERGENCE
    except MemoryError:
        say("dre-tt: error: out of memory; use a larger --rtol, fewer --steps or a smaller model.")
        return NO_CONVERGENCE
    except KeyboardInterrupt:
        say("dre-tt: interrupted; no file was changed.")
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as head, has seen enough; keep Python from flushing again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except OSError as error:
        say(f"dre-tt: error: {error}")
        return MISTAKE
    return 0
