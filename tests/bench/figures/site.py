"""Where the benchmarks run: the lab, or a real host that a file describes."""
import abc
import contextlib
import functools
import shlex
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xenlab.fleet import Fleet
from xenlab.host import in_parallel
from xenlab.node import Command, Dom0, Node, Process, words_of
from xenlab.wire import LabError

from .results import CIRCUIT, DIRECT_VIF, VCHAN, VIF, ZERO_COPY

POLICY_FILE = "/etc/circuit/policy.d/60-bench.toml"


@dataclass
class Machine:
    node: Node
    circuit: str  # Its address for circuits,
    vif: str  # and for a bridged vif.
    domid: int | None = None  # Only a guest has one.
    direct: str | None = None  # The receiver's address on a vif straight from this sender.


@dataclass(frozen=True)
class Route:
    """The first arguments of lab-bench, at each end."""
    server: list[object]
    client: list[object]


def route(path: str, sender: Machine, receiver: Machine, port: int, kind: str = "tcp") -> Route:
    if path == VCHAN:
        return Route(["vchan", sender.domid, port], ["vchan", receiver.domid, port])
    address = {VIF: receiver.vif, DIRECT_VIF: sender.direct}.get(path, receiver.circuit)
    mapped = f"mapped-{kind}" if path == ZERO_COPY else kind
    return Route([kind if receiver.domid is None else mapped, "-", port], [mapped, address, port])


def paths_between(senders: list[Machine], receiver: Machine) -> list[str]:
    if receiver.domid is None:
        return [VIF, CIRCUIT, ZERO_COPY]
    direct = [DIRECT_VIF] if all(sender.direct for sender in senders) else []
    return [VIF, *direct, VCHAN, CIRCUIT, ZERO_COPY]


def start(stack: contextlib.ExitStack, node: Node, *arguments: object) -> Process:
    """Runs lab-bench until the stack closes."""
    return stack.enter_context(node.spawn(["lab-bench", *arguments]))


class Site(abc.ABC):
    emulated: bool
    receiver: Machine
    dom0: Machine
    outside: Machine

    @abc.abstractmethod
    def senders(self, count: int, direct_vifs: bool = False) -> list[Machine]:
        pass

    def close(self) -> None:
        pass


class Lab(Site):
    emulated = True

    def __init__(self) -> None:
        if not Dom0().is_up():
            raise LabError("the lab is down; try `tests/lab/lab up --vif`")
        self.fleet = Fleet()
        self._machines: dict[str, Machine] = {}
        dom0, outside = Dom0(), Node("outside")
        self.dom0 = Machine(dom0, dom0.ipv4, dom0.vif_address)
        # By a vif the outside is reached at a second address, which dom0 forwards to.
        self.outside = Machine(outside, outside.ipv4, "198.18.0.2")
        self.receiver = self._guests(2)[0]
        # The default is enough for one vchan with large rings.
        self.receiver.node.run("echo 16384 >/sys/module/xen_gntalloc/parameters/limit")
        outside.run(f"ip address replace {self.outside.vif}/32 dev eth0 && "
                    f"ip route replace 203.0.113.0/24 via {dom0.ipv4} src {self.outside.vif}")
        self._forwarded = dom0.run("sysctl -n net.ipv4.ip_forward").stdout.strip()
        dom0.run("sysctl -q net.ipv4.ip_forward=1 && "
                 f"ip route replace {self.outside.vif} dev uplink")

    def _guests(self, count: int) -> list[Machine]:
        guests = self.fleet.guests(count, vif=True)
        for guest in guests:
            if guest.name not in self._machines:
                guest.run(f"ip route replace {self.outside.vif} via {self.dom0.vif}")
                self._machines[guest.name] = Machine(guest, guest.ipv4, guest.vif_address,
                                                     Dom0().domid(guest))
        return [self._machines[guest.name] for guest in guests]

    def _attach_direct_vif(self, sender: Machine) -> None:
        """It stays, since `xl` cannot detach a vif whose backend runs no tool stack."""
        network, backend = f"198.18.{sender.node.name[2:]}", f"vif{sender.domid}.1"
        if sender.node.run(["ip", "link", "show", "eth1"], check=False).returncode != 0:
            self.receiver.node.run("modprobe xen-netback")
            Dom0().run(f"xl network-attach {sender.domid} devid=1 backend={self.receiver.domid} "
                       "script=")
        for machine, device, host in (self.receiver, backend, 1), (sender, "eth1", 2):
            machine.node.run(f"until ip link set {device} up 2>/dev/null; do sleep 0.2; done; "
                             f"ip address replace {network}.{host}/24 dev {device}")
        sender.direct = f"{network}.1"

    def senders(self, count: int, direct_vifs: bool = False) -> list[Machine]:
        senders = [guest for guest in self._guests(count + 1) if guest is not self.receiver]
        if direct_vifs:
            in_parallel(functools.partial(self._attach_direct_vif, sender)
                        for sender in senders if not sender.direct)
        return senders

    def dismiss_added_guests(self) -> None:
        self.fleet.end_session()
        self.fleet.end_test()
        self._machines = {name: machine for name, machine in self._machines.items()
                          if machine.node.is_up()}

    @contextlib.contextmanager
    def policy_with(self, text: str) -> Iterator[None]:
        try:
            self.dom0.node.run(f"mkdir -p $(dirname {POLICY_FILE}) && cat >{POLICY_FILE} && "
                               "circuit-admin policy reload", stdin=text)
            yield
        finally:
            self.dom0.node.run(f"rm -f {POLICY_FILE}; circuit-admin policy reload")

    def close(self) -> None:
        self.dismiss_added_guests()
        for machine in *self._machines.values(), self.dom0:
            machine.node.run(f"ip route flush {self.outside.vif}/32")
        self.outside.node.run(f"ip address delete {self.outside.vif}/32 dev eth0")
        self.dom0.node.run(f"sysctl -q net.ipv4.ip_forward={self._forwarded}")


class Remote(Node):
    """`shell` is a command such as ssh, which takes a shell command as its last argument."""

    def __init__(self, name: str, shell: list[str]) -> None:
        self.name = name
        self._shell = shell

    def spawn(self, command: Command) -> Process:
        return Process(self.name, command, [*self._shell, shlex.join(words_of(command))])


class Host(Site):
    emulated = False

    def __init__(self, file: Path) -> None:
        def machine(name: str, entry: dict[str, Any]) -> Machine:
            return Machine(Remote(name, entry["shell"]), entry["circuit"], entry["vif"],
                           entry.get("domid"), entry.get("direct"))

        try:
            described = tomllib.loads(file.read_text())
            self.receiver, self.dom0, self.outside = (
                machine(name, described[name]) for name in ("receiver", "dom0", "outside"))
            self._senders = [machine(f"sender {number}", entry)
                             for number, entry in enumerate(described["sender"], start=1)]
        except KeyError as missing:
            raise LabError(f"{file} lacks {missing}") from None
        except (OSError, tomllib.TOMLDecodeError) as problem:
            raise LabError(f"{file}: {problem}") from None

    def senders(self, count: int, direct_vifs: bool = False) -> list[Machine]:
        if count > len(self._senders):
            raise LabError(f"the site has {len(self._senders)} senders, not {count}")
        return self._senders[:count]
