"""Tells when a step has had all its effects, including those that no socket shows.

Linux's loopback delivers within the sender's call. A circuit, like a wire, delivers afterwards,
so a step that came too soon could overtake the one before it, and differ for that reason alone.
"""
import contextlib
import os
import re
import time

from harness import counters

# Longer than the module ever leaves an honest peer's events unheard.
_PAUSE = 0.1
_PATIENCE = 30


class Quiet:
    """Make it in the namespace that has the circuits."""

    def __init__(self, rest):
        self._rest = rest
        self._load = os.open("/proc/loadavg", os.O_RDONLY)
        self._stats = None
        with contextlib.suppress(FileNotFoundError):
            self._stats = os.open(counters.STATS, os.O_RDONLY)
        self._pauses = self._count_pauses()

    def _count_pauses(self):
        if self._stats is None:
            return 0
        return int(re.search(rb"event_pauses (\d+)", os.pread(self._stats, 4096, 0))[1])

    def _others_can_run(self):
        return not os.pread(self._load, 128, 0).split()[3].startswith(b"1/")

    def wait(self):
        """Both stacks do the rest of a call's work in kernel threads, or after a counted pause."""
        deadline = time.monotonic() + _PATIENCE
        if self._rest:
            time.sleep(self._rest)
        while time.monotonic() < deadline:
            if self._others_can_run():
                time.sleep(0.001)
            elif (pauses := self._count_pauses()) != self._pauses:
                self._pauses = pauses
                time.sleep(_PAUSE)
            else:
                return
        raise SystemExit(f"this machine has not been idle for {_PATIENCE} s")
