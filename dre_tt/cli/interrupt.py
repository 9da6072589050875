"""Ctrl-C, or a request to terminate, wherever the command is.

Python raises KeyboardInterrupt only once compiled code returns, which a factorisation may not do for minutes. And
inside an import it can turn into another error. So a thread of its own hears the signal, and ends the process.
"""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..base.atomic import discard_drafts

INTERRUPTED, SORRY = 130, "interrupted; no file was changed."
USUAL_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


@contextmanager
def promptly() -> Iterator[None]:
    """Within this block the signal ends the process at once, and removes its drafts."""
    # A signal that the caller ignores or handles is left alone. A job in the background ignores SIGINT.
    handlers = {number: usual for number, usual in USUAL_HANDLERS.items() if signal.getsignal(number) is usual}
    if not handlers or threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def listen() -> None:
        with receiver:
            while numbers := receiver.recv(64):
                for number in set(numbers) & set(handlers):
                    discard_drafts()
                    os.write(2, f"\ndre-tt: {SORRY}\n".encode())
                    os._exit(128 + number)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    before = signal.set_wakeup_fd(sender.fileno())
    for number in handlers:
        signal.signal(number, lambda *_: None)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(before)
        sender.close()
        listener.join()
