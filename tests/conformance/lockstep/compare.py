"""Steps two stacks through a sequence, and shrinks one on which they disagree."""
import collections
import time

from .sequence import spell
from .stack import Stack

Mismatch = collections.namedtuple("Mismatch", "sequence results what reference subject")
# A Quiet, and the seconds in which the two stacks must come to show the same.
Pace = collections.namedtuple("Pace", "quiet patience")


def _settle(reference, subject, pace):
    deadline = time.monotonic() + pace.patience
    while True:
        pace.quiet.wait()
        reference.hurry()
        wanted, got = reference.observe(), subject.observe()
        if wanted == got or time.monotonic() > deadline:
            pace.quiet.wait()  # Being looked at can give a stack work too.
            return wanted, got
        time.sleep(0.002)


def compare(namespaces, sequence, pace):
    """The first mismatch, with the sequence cut off there, or None."""
    results = []

    def mismatch(what, wanted, got):
        return Mismatch(sequence._replace(steps=sequence.steps[:len(results)]), results,
                        what, wanted, got)

    with Stack(namespaces[0], sequence) as reference, Stack(namespaces[1], sequence) as subject:
        for step in sequence.steps:
            wanted, got = reference.perform(step), subject.perform(step)
            results.append(wanted)
            if wanted != got:
                return mismatch("the result", wanted, got)
            wanted, got = _settle(reference, subject, pace)
            for name in wanted:
                if wanted[name] != got[name]:
                    return mismatch(f"poll, FIONREAD, SIOCATMARK and peer of {name}",
                                    wanted[name], got[name])
    return None


def shrink(namespaces, mismatch, pace, seconds):
    """Leaves steps out for as long as the same mismatch remains."""
    deadline = time.monotonic() + seconds
    for width in (4, 1, 1):
        end = len(mismatch.sequence.steps) - 1
        while end > 0 and time.monotonic() < deadline:
            steps, start = mismatch.sequence.steps, max(0, end - width)
            trial = compare(namespaces,
                            mismatch.sequence._replace(steps=steps[:start] + steps[end:]), pace)
            if trial and trial.what == mismatch.what and trial.sequence.steps[-1] == steps[-1]:
                mismatch = trial
            end = min(start, len(mismatch.sequence.steps) - 1)
    return mismatch


def explain(mismatch):
    sequence = mismatch.sequence
    lines = [f"{spell(step):44} {'' if result is None else result}".rstrip()
             for step, result in zip(sequence.steps, mismatch.results)]
    return "\n    ".join([f"{sequence.protocol} on {sequence.host}, with Linux's results:", *lines,
                          f"They differ in {mismatch.what}:",
                          f"  Linux: {mismatch.reference}", f"  here:  {mismatch.subject}"])
