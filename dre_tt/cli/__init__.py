"""The command `dre-tt`. Results go to standard output or a file, and all else to standard error."""

import os
import sys
import warnings
from collections.abc import Sequence

from ..base.atomic import sparing_inputs
from ..base.errors import ConvergenceError, InputError
from .interrupt import INTERRUPTED, SORRY, promptly

MISTAKE, NO_CONVERGENCE, CLOSED_PIPE = 2, 1, 141  # exit statuses


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in the `arguments`, by default those of the process, and return its exit status."""

    def fail(message: str, status: int) -> int:
        print(f"dre-tt: {message}", file=sys.stderr)
        return status

    try:
        with promptly(), sparing_inputs(), warnings.catch_warnings():
            from .parser import parse

            options = parse(sys.argv[1:] if arguments is None else arguments)
            warnings.showwarning = lambda message, *_, **__: print(f"dre-tt: notice: {message}", file=sys.stderr)
            options.run(options)
        sys.stdout.flush()
    except MemoryError as error:
        advice = "Memory ran out; use a larger --rtol, fewer --steps or a smaller model."
        return fail(f"error: {error if isinstance(error, InputError) else advice}", NO_CONVERGENCE)
    except (InputError, ConvergenceError) as error:
        return fail(f"error: {error}", MISTAKE if isinstance(error, InputError) else NO_CONVERGENCE)
    except KeyboardInterrupt:
        return fail(SORRY, INTERRUPTED)
    except BrokenPipeError:  # the reader, such as head, has seen enough; keep Python from flushing again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except OSError as error:
        return fail(f"error: {error}", MISTAKE)
    return 0
