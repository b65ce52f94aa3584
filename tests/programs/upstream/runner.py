"""Runs upstream tests so that one which hangs or crashes costs no result but its own."""
import re
from dataclasses import dataclass
from typing import TextIO

from xenlab.node import Node, Process
from xenlab.wire import LabError

from .suites import Suite

PATIENCE = 180.0  # Seconds of silence that count as a hang.
PASS = "PASS"

# Go's subtests have a slash in their names, and count as part of their parent.
_STARTED = re.compile(r"=== (?:RUN|CONT) +([^\s/]+)")
_ENDED = re.compile(r"--- (PASS|FAIL|SKIP): ([^\s/]+)(?: |$)")


@dataclass
class Outcome:
    verdict: str = "NOT RUN"  # Or PASS, FAIL, SKIP, HUNG or CRASHED.
    output: str = ""


def _follow(process: Process, pending: dict[str, Outcome], log: TextIO) -> None:
    """Takes tests out of `pending` as they get a verdict, until the process can give no more."""
    current = None
    while pending:
        try:
            line = process.readline(PATIENCE)
        except LabError:
            hung = process.running()
            if hung and current is None:
                current = next(iter(pending))  # Its fixtures, then.
            if current is not None:
                pending.pop(current).verdict = "HUNG" if hung else "CRASHED"
            return
        if line:
            print(line, file=log, flush=True)
        if (started := _STARTED.match(line)) and started[1] in pending:
            current = started[1]
        elif (ended := _ENDED.match(line)) and ended[2] in pending:
            pending.pop(ended[2]).verdict = ended[1]
            current = None
        elif line and current is not None:
            pending[current].output += line + "\n"


def run(suite: Suite, node: Node, tests: list[str], log: TextIO) -> dict[str, Outcome]:
    outcomes = {name: Outcome() for name in tests}
    pending = dict(outcomes)
    while pending and node.is_up():
        before = len(pending)
        with node.spawn(suite.command("run", *pending)) as process:
            _follow(process, pending, log)
        if len(pending) == before:
            break
    return outcomes
