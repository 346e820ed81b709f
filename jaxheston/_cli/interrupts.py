"""Stop at once on Ctrl-C or SIGTERM. Python's own handlers would wait for a compilation or a solve to return."""

import os
import signal
import socket
import sys
import threading

from jaxheston._files.tables.output import abandon_partial_files

_SHOW_CURSOR = "\x1b[?25h\n"  # a progress line hides it


def stop_on_signals() -> None:
    """The signal's number is written to a socket, which a thread of its own is waiting on."""
    listening, writing = socket.socketpair()
    writing.setblocking(False)
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    signal.set_wakeup_fd(writing.fileno())
    threading.Thread(target=_exit_when_told, args=(listening, writing), daemon=True).start()


def _exit_when_told(listening: socket.socket, _kept_open: socket.socket) -> None:
    number = listening.recv(1)[0]
    abandon_partial_files()
    if sys.stderr is not None and sys.stderr.isatty():
        os.write(2, _SHOW_CURSOR.encode())
    os._exit(128 + number)
