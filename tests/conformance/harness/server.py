"""Runs server halves. Each control connection gets a process, which ends at its first failure."""
import contextlib
import os
import signal
import socket

from .case import describe, set_deadline
from .control import Control


def work(control, runs):
    try:
        while True:
            name, path, seconds = control.receive("run")
            set_deadline(seconds)
            # Named, so that its sockets stay open until a failure has been reported.
            case = runs[name].case(control, path)
            case.perform(False, runs[name].swapped)
            set_deadline(0)
    except Exception as failure:
        with contextlib.suppress(OSError):
            control.send("failed", describe("server", failure))


def serve(port, runs):
    listener = socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    print("listening on port", listener.getsockname()[1], flush=True)
    while True:
        with listener.accept()[0] as sock:
            if os.fork() == 0:
                try:
                    listener.close()
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    work(Control(sock), runs)
                finally:
                    os._exit(0)
