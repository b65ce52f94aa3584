"""Turns a seed into socket calls. Any of them can be left out, so a sequence can be shrunk."""
import collections
import random

Step = collections.namedtuple("Step", "call name arguments")
Sequence = collections.namedtuple("Sequence", "protocol host steps")

LENGTH = 30
# What one socket sends in all, and how many calls a listener gets. No buffer or backlog fills.
BYTES_PER_SOCKET = 48000
CONNECTS = 6

_SIZES = [0, 1, 1, 2, 3, 10, 100, 1000, 5000, 20000]
_TCP_CALLS = {"send": 22, "recv": 26, "shutdown": 7, "close": 4, "linger": 3, "lowat": 3,
              "oobinline": 2, "error": 4, "connect": 3, "disconnect": 1, "listen": 1, "accept": 1}
_UDP_CALLS = {"sendto": 22, "send": 10, "recv": 28, "connect": 6, "disconnect": 2, "error": 4,
              "close": 2, "reopen": 2, "shutdown": 1, "recverr": 2}
_SEND_FLAGS = {"tcp": ["", "", "", "OOB"], "udp": [""]}
_RECEIVE_FLAGS = {
    "tcp": ["", "", "", "", "PEEK", "PEEK", "WAITALL", "PEEK|WAITALL", "TRUNC", "OOB", "OOB|PEEK"],
    "udp": ["", "", "", "", "PEEK", "TRUNC", "PEEK|TRUNC", "ERRQUEUE"]}


class _Author:
    def __init__(self, dice, protocol):
        self.dice, self.protocol = dice, protocol
        self.steps, self.names = [], []
        self._sent = collections.Counter()
        self._serial = collections.Counter()

    def add(self, call, name, *arguments):
        self.steps.append(Step(call, name, arguments))

    def fresh(self, kind):
        self._serial[kind] += 1
        self.names.append(f"{kind}{self._serial[kind]}")
        return self.names[-1]

    def _size(self, name):
        size = min(self.dice.choice(_SIZES), BYTES_PER_SOCKET - self._sent[name])
        self._sent[name] += size
        return size

    def add_any(self, calls, name, targets):
        [call] = self.dice.choices(list(calls), calls.values())
        pick = self.dice.choice
        if call == "connect" and sum(step.call == call for step in self.steps) >= CONNECTS:
            return
        self.add(call, name, *{
            "send": lambda: (self._size(name), pick(_SEND_FLAGS[self.protocol])),
            "sendto": lambda: (self._size(name), pick(targets)),
            "recv": lambda: (pick(_SIZES[1:] + [65536] * 3), pick(_RECEIVE_FLAGS[self.protocol])),
            "shutdown": lambda: (pick(["RD", "WR", "WR", "RDWR"]),),
            "linger": lambda: (pick([True, True, False]),),
            "lowat": lambda: (pick([1, 2, 11, 150]),),
            "oobinline": lambda: (pick([True, False]),),
            "connect": lambda: (pick(targets),),
            "accept": lambda: (self.fresh("accepted"),),
        }.get(call, tuple)())
        if call == "close" and self.protocol == "tcp" and name in self.names:
            self.names.remove(name)


def _write_tcp(author):
    dice = author.dice
    author.add("open", "listener")
    author.add("bind", "listener")
    if dice.random() < 0.9:
        author.add("listen", "listener")
    waiting = callers = 0
    while len(author.steps) < LENGTH:
        if callers < 3 and (not author.names or dice.random() < 0.02):
            callers += 1
            waiting += 1
            author.add("open", author.fresh("caller"))
            author.add("connect", author.names[-1], "listener")
        elif waiting and dice.random() < 0.5:
            waiting -= 1
            author.add("accept", "listener", author.fresh("accepted"))
        elif not author.names or dice.random() < 0.06:
            author.add_any({**_TCP_CALLS, "listen": 20, "accept": 10, "connect": 0},
                           "listener", [])
        else:
            author.add_any({**_TCP_CALLS, "accept": 0}, dice.choice(author.names), ["listener"])


def _write_udp(author):
    for _ in range(author.dice.choice([2, 2, 3])):
        author.add("open", author.fresh("socket"))
        author.add("bind", author.names[-1])
    while len(author.steps) < LENGTH:
        name = author.dice.choice(author.names)
        author.add_any(_UDP_CALLS, name, [other for other in author.names if other != name])


def generate(seed):
    dice = random.Random(seed)
    author = _Author(dice, dice.choice(["tcp", "tcp", "tcp", "udp"]))
    host = dice.choice(["127.0.0.1", "::1"])
    (_write_tcp if author.protocol == "tcp" else _write_udp)(author)
    return Sequence(author.protocol, host, author.steps)


def spell(step):
    return f"{step.name}.{step.call}({', '.join(map(repr, step.arguments))})"
