"""Faults in a seeded order, under streams that are checked. CIRCUIT_SEED chooses another order."""
import collections
import os
import random
import time

import faults
import pytest
from live_policy import LAB_POLICY
from test_shares import share
from traffic import await_value, stats, zombies

PORT = 8000
SEED = os.environ.get("CIRCUIT_SEED", "1")


class Streams:
    """streams_node.py in one node. It runs apart from its command, so it outlasts a save."""

    def __init__(self, node, targets):
        self.node, self._targets = node, targets
        self.outcomes = collections.Counter()

    def start(self):
        self._pid = int(self.node.run(
            ["sh", "-c", 'rm -f /run/streams.*; setsid python3 "$@" >/run/streams.errors 2>&1 & '
             "echo $!", "sh", "/opt/circuit-tests/xen/streams_node.py", PORT, SEED,
             *self._targets]).stdout)
        self.node.wait_for_listener(PORT)

    def collect(self):
        """Once in each life of the process."""
        assert self.node.run("cat /run/streams.errors").stdout == ""
        lines = self.node.run("cat /run/streams.log").stdout.splitlines()
        self.outcomes.update(tuple(line.split()) for line in lines)

    def kill(self):
        self.node.run(f"kill -KILL {self._pid} && while kill -0 {self._pid}; do sleep 0.1; done",
                      check=False)

    def busy(self):
        return self.node.run("cat /run/streams.busy", check=False).stdout

    def count(self, outcome, peer=None):
        return sum(number for (address, kind), number in self.outcomes.items()
                   if kind == outcome and peer in (None, address))


class Mishaps:
    """vm1 and vm2 are at worst paused. The victim also dies."""

    def __init__(self, dom0, guests, victim):
        self._dom0, self._guests, self._victim = dom0, guests, victim
        self.chance = random.Random(SEED)

    def kill_operator(self):
        # Without waiting, the next fault comes while the ends announce their circuits.
        faults.kill_daemon(self._dom0, "operator", wait=self.chance.random() < 0.5)

    def restart_operator(self):
        self._dom0.run("systemctl restart circuit-operator")

    def kill_proxy(self):
        faults.kill_daemon(self._dom0, "proxy", wait=False)

    def stop_a_daemon(self):
        faults.stop_daemon(self._dom0, self.chance.choice(faults.DAEMONS), self.chance.random())

    def pause_a_guest(self):
        faults.pause(self._dom0, self.chance.choice(self._guests), self.chance.random())

    def reload_policy(self):
        self._dom0.run("circuit-admin policy reload")

    def kill_circuits(self):
        self._dom0.run(["circuit-admin", "kill", "--vm", self._victim.node.name], check=False)

    def reload_module(self):
        self._victim.kill()
        self._victim.collect()
        self._victim.node.reload_module()
        self._victim.start()

    def destroy(self):
        self._victim.collect()
        self._victim.node.destroy()
        self._victim.node.boot()
        self._victim.start()

    def save_and_restore(self):
        faults.save_and_restore(self._dom0, self._victim.node)


WEIGHTS = {"kill_operator": 8, "restart_operator": 3, "kill_proxy": 6, "stop_a_daemon": 5,
           "pause_a_guest": 7, "reload_policy": 4, "kill_circuits": 4, "reload_module": 1,
           "destroy": 1, "save_and_restore": 1}


@pytest.mark.parametrize("count", [len(WEIGHTS), pytest.param(200, marks=pytest.mark.slow)])
def test_every_stream_is_whole_or_ends_in_an_error(count, policy, lab, vm1, vm2, outside, dom0):
    guest = lab.disposable(memory=192)
    guests = [vm1, vm2, guest]
    policy.load(share("fixed", PORT + 1, "vm:vm1", f"to_port = {PORT}") +
                share("fixed", PORT + 2, f"vm:{guest.name}", f"to_port = {PORT}"), main=LAB_POLICY)
    one, two, victim, far = everyone = [
        Streams(vm1, [vm2.ipv4, guest.ipv4, outside.ipv4]), Streams(vm2, [vm1.ipv4]),
        Streams(guest, [vm2.ipv4, outside.ipv4]),
        Streams(outside, [f"{dom0.ipv4}:{PORT + 1}", f"{dom0.ipv4}:{PORT + 2}"])]
    mishaps = Mishaps(dom0, guests, victim)
    each_once = count == len(WEIGHTS)
    plan = list(WEIGHTS) if each_once else list(collections.Counter(WEIGHTS).elements()) * 5
    assert len(plan) == count
    mishaps.chance.shuffle(plan)
    sent = stats(vm2)["bytes_sent"]

    started = []
    try:
        for streams in everyone:
            streams.start()
            started.append(streams)
        for number, name in enumerate(plan):
            print(time.strftime("%T"), number, name)
            getattr(mishaps, name)()
            time.sleep(mishaps.chance.random())
        faults.await_daemons(dom0)
        for streams in everyone:
            streams.node.run("touch /run/streams.stop")
        await_value(lambda: [streams.busy() for streams in everyone], ["0"] * 4, 60)
        for streams in everyone:
            streams.collect()
    finally:
        for streams in started:
            streams.kill()

    for streams in everyone:
        print(streams.node, sorted(streams.outcomes.items()))
    assert [streams.count("WRONG") + streams.count("SHORT") for streams in everyone] == [0] * 4
    assert all(streams.count("whole") for streams in everyone)
    assert one.count("error") and far.count("error"), "the faults cut nothing"
    assert one.count("error", vm2.ipv4) + two.count("error", vm1.ipv4) == 0
    assert stats(vm2)["bytes_sent"] > sent
    await_value(lambda: [stats(node)["circuits"] for node in guests], [0] * 3)
    await_value(lambda: dom0.admin("status")["circuits"], 0)
    assert zombies(dom0) == []
