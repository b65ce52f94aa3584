"""One Python process in each node that serves and calls on demand, since starting one is slow."""
import functools
import json
from pathlib import Path

from traffic import await_value
from xenlab.guests import Guest

PROGRAM = Path(__file__).with_name("actor_node.py").read_text()


class Actor:
    """Has the public functions of actor_node.py as methods. A failure is the name of its errno."""

    def __init__(self, node, cast):
        self.node = node
        self.process = node.spawn_python(PROGRAM, node.name)
        self._cast = cast

    def __getattr__(self, name):
        return functools.partial(self.call, name)

    def call(self, name, *arguments, **options):
        self.process.write(json.dumps([name, arguments, options]) + "\n")
        return json.loads(self.process.readline(timeout=300))

    def serve(self, *ports, **options):
        for port in ports:
            assert self.try_to_serve(port, **options) == "serving"

    def try_to_serve(self, port, **options):
        return self.call("serve", port, **options)

    def visit(self, *arguments, **options):
        """Returns "SERVER sees ADDRESS", having checked that each guest in it used a circuit."""
        before = {guest: guest.sent_by_circuit() for guest in self._cast.guests()}
        answer = self.call("visit", *arguments, **options)
        if " sees " in answer:
            ends = [guest for guest in before if guest is self or
                    answer.startswith(guest.node.name + " ")]
            assert ends, f"no guest took part in {answer!r}"
            for guest in ends:
                assert guest.sent_by_circuit() > before[guest], f"{guest.node} used no circuit"
        return answer

    def reaches(self, *arguments, **options):
        return " sees " in self.visit(*arguments, **options)

    def start_transfer(self, address, port):
        """Returns a function that says "flowing", or else how the transfer has ended."""
        assert self.reaches(address, port, stay=True)
        return functools.partial(self.state_of, self.keep_busy())

    def await_visit(self, expected, *arguments, **options):
        """For a port that a guest has just taken or given up, which dom0 hears a moment later."""
        await_value(lambda: self.visit(*arguments, patience=3, **options), expected)


class Cast:
    def __init__(self):
        self._actors = {}
        self._on_stage = set()

    def actor(self, node):
        if node.name not in self._actors or not self._actors[node.name].process.running():
            self.dismiss(node.name)
            self._actors[node.name] = Actor(node, self)
        self._on_stage.add(node.name)
        return self._actors[node.name]

    def guests(self):
        actors = (self._actors[name] for name in self._on_stage)
        return [actor for actor in actors if isinstance(actor.node, Guest)]

    def dismiss(self, name):
        """Kills the process; also for one whose guest is gone."""
        self._on_stage.discard(name)
        if actor := self._actors.pop(name, None):
            actor.process.kill()

    def end_test(self):
        for name in list(self._on_stage):
            if self._actors[name].process.running():
                self._actors[name].close_all()
            # Any other guest may be gone, or be another one, by the next test.
            if name not in ("dom0", "outside", "vm1", "vm2"):
                self.dismiss(name)
        self._on_stage.clear()

    def close(self):
        for name in list(self._actors):
            self.dismiss(name)
