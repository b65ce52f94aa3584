"""Runs client halves in a worker process, which is replaced when a case fails, hangs or crashes."""
import json
import os
import select
import signal
import socket
import time

from . import counters
from .case import Unsupported, describe, set_deadline
from .control import Control, PeerFailed
from .relay import DIFFERENCES

GRACE = 10  # Seconds that a worker has to report its own missed deadline.


def attempt(control, run, options):
    if options.path == "proxy" and (reason := DIFFERENCES.get(run.name)):
        return "differs", reason
    seconds = options.patience + run.case.extra_seconds
    try:
        set_deadline(seconds)
        control.send("run", [run.name, options.path, seconds])
        growth = run.case(control, options.path).perform(True, run.swapped)
        counters.judge(options.path, run.case.proofs, growth)
        return "passed", ""
    except Unsupported as lack:
        return "unsupported", str(lack)
    except PeerFailed as failure:
        return "unsupported" if "node: Unsupported: " in str(failure) else "failed", str(failure)
    except Exception as failure:
        set_deadline(0)
        return "failed", "\n".join([describe("client", failure), *control.last_words()])
    finally:
        set_deadline(0)


def work(runs, options, report):
    try:
        sock = socket.create_connection((options.address, options.port), options.patience)
        sock.settimeout(None)
        control = Control(sock)
    except OSError as failure:
        return report("unreachable", f"no control connection to the server: {failure}")
    for run in runs:
        verdict, detail = attempt(control, run, options)
        report(verdict, detail)
        if verdict not in ("passed", "differs"):
            return


class Worker:
    def __init__(self, runs, options):
        self._results, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._pid = os.fork()
        if self._pid == 0:
            try:
                work(runs, options, lambda *result: theirs.send(json.dumps(result).encode()))
            finally:
                os._exit(0)
        theirs.close()

    def result(self, seconds):
        if not select.select([self._results], [], [], seconds)[0]:
            return "failed", "the client half hangs where no signal interrupts it"
        message = self._results.recv(1 << 16)
        return json.loads(message) if message else ("failed", "the client half crashed")

    def stop(self):
        os.kill(self._pid, signal.SIGKILL)
        # One that is stuck in the kernel would never be reaped.
        os.waitpid(self._pid, os.WNOHANG)
        self._results.close()


def run_all(runs, options):
    """For each verdict, the names of the cases and what there is to say about each."""
    summary = {"passed": {}, "failed": {}, "differs": {}, "unsupported": {}}
    worker = None
    for index, run in enumerate(runs):
        began = time.monotonic()
        worker = worker or Worker(runs[index:], options)
        verdict, detail = worker.result(options.patience + run.case.extra_seconds + GRACE)
        if verdict == "unreachable":
            print(detail)
            summary["failed"].update((left.name, detail) for left in runs[index:])
            break
        summary[verdict][run.name] = detail
        print(f"{verdict.upper() if verdict == 'failed' else verdict:11} "
              f"{time.monotonic() - began:6.2f} s  {run.name}",
              *detail.splitlines(), sep="\n    ", flush=True)
        if verdict not in ("passed", "differs"):
            worker.stop()
            worker = None
    if worker:
        worker.stop()
    return summary
