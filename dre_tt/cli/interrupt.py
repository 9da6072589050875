"""Ctrl-C, wherever the command is.

Python raises KeyboardInterrupt only once compiled code returns, which a factorisation may not do for minutes. And
inside an import it can turn into another error. So a thread of its own hears the signal, and ends the process.
"""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..base.atomic import discard_drafts

INTERRUPTED, SORRY = 130, "interrupted; no file was changed."


@contextmanager
def promptly() -> Iterator[None]:
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def listen() -> None:
        with receiver:
            while numbers := receiver.recv(64):
                if signal.SIGINT in numbers:
                    discard_drafts()
                    os.write(2, f"\ndre-tt: {SORRY}\n".encode())
                    os._exit(INTERRUPTED)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    before = signal.set_wakeup_fd(sender.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(before)
        sender.close()
        listener.join()
