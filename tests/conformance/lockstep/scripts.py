"""Sequences for the kinds of behaviour that chance seldom reaches."""
import itertools

from .sequence import Sequence, Step


def _on_a_connection(*calls):
    opening = [("open", "listener"), ("bind", "listener"), ("listen", "listener"),
               ("open", "caller"), ("connect", "caller", "listener"),
               ("accept", "listener", "accepted")]
    return Sequence("tcp", "127.0.0.1", [Step(call, name, tuple(arguments))
                                         for call, name, *arguments in [*opening, *calls]])


def _bytes_after_a_shutdown():
    """After a full shutdown TCP answers bytes with a reset, but notes an urgent one first."""
    for how, size, flags in itertools.product(["RD", "WR", "RDWR"], [1, 20000], ["", "OOB"]):
        yield f"send({size}, {flags!r}) after the peer's shutdown({how!r})", _on_a_connection(
            ("shutdown", "accepted", how), ("send", "caller", size, flags),
            ("recv", "accepted", 1, "OOB"), ("recv", "accepted", 65536, ""), ("error", "accepted"),
            ("send", "caller", 1, ""), ("error", "caller"))


def scripts():
    """Each sequence with its name."""
    return [*_bytes_after_a_shutdown()]
