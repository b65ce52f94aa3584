"""Bringing the lab up, and keeping it current."""
import functools
import os
import shutil
from collections.abc import Callable

from . import client, debug, guests, image, kasan, layers, machine, network_vm, packaged, packages
from . import product
from .guests import Guest, Spec
from .host import in_parallel, say
from .node import Dom0, Node
from .paths import PARTS, RUN, SHARE
from .wire import LabError

UNITS = ["circuit-operator.socket", "circuit-operator.service", "circuit-proxy.service"]


def _start_daemons() -> None:
    units = " ".join(UNITS)
    # Frequent syncs would otherwise run into systemd's limit on restarts.
    result = Dom0().run("id circuit-proxy >/dev/null 2>&1 || systemd-sysusers; "
                        f"systemctl reset-failed; systemctl stop {units}; systemctl start {units} "
                        "|| { journalctl --no-pager -n 30 -u 'circuit-*'; false; }", check=False)
    if result.returncode != 0:
        raise LabError(f"Circuit's daemons did not start:\n{result.stderr}{result.stdout}".rstrip())


def _build_programs() -> None:
    product.build_programs()
    if debug.enabled():
        debug.build_daemons()


def _build_product() -> None:
    _build_programs()
    product.build_modules()


def up(specs: list[Spec], bare: bool = False, debugging: bool = False,
       from_packages: bool = False, with_network_vm: bool = False,
       with_kasan: bool = False) -> None:
    """Boots a fresh lab with vm1, vm2 and so on. If Circuit fails in it, it stays up to look at."""
    packages.install(packages.NEEDED + (packages.PACKAGING if from_packages else []) +
                     (kasan.NEEDED if with_kasan else []))
    if client.nodes_up():
        say("Replacing the lab that is up")
    machine.stop()
    os.umask(0o022)  # The layers' folders become the nodes' /usr and /etc.
    shutil.rmtree(RUN, ignore_errors=True)
    RUN.mkdir(mode=0o700, parents=True)
    PARTS.mkdir()
    SHARE.mkdir()
    if debugging:
        debug.enable()
    if with_kasan:
        kasan.enable()
    if from_packages:
        in_parallel([image.ensure, product.build_tools_alone, packaged.build])
        packaged.make_guest_disk(image.ensure())
    else:
        in_parallel([image.ensure, product.build_tools_alone if bare else _build_product])
    layers.assemble(image.ensure())

    say("Booting Xen and dom0")
    machine.start(image.ensure())
    fleet = [Guest(number, spec) for number, spec in zip(guests.NUMBERS, specs)]
    jobs: list[Callable[[], None]] = []
    if not bare:
        jobs.append(packaged.install_in_dom0 if from_packages else _start_daemons)
    for guest in fleet:
        say(f"Booting {guest.name}: {guest.spec}")
        jobs.append(guest.create)
    in_parallel(jobs)
    in_parallel(guest.wait_for_circuit for guest in fleet)
    if with_network_vm:
        say("Booting the network VM")
        network_vm.start()
    say("The lab is up")


def _push(node: Node, layer: str) -> None:
    node.run(f"rm -rf {layers.TESTS_IN_NODE} && tar --extract --touch --directory / && "
             "if [ -d /run/systemd/system ]; then systemctl daemon-reload; fi",
             stdin=layers.archive(layer))


def sync(module: bool, daemons: bool) -> None:
    """Rebuilds and restarts the parts named. The tests, scripts and policy always go along."""
    client.connect().close()
    if packaged.enabled() and (module or daemons):
        raise LabError("this lab runs from packages; `lab up --packages` builds them anew")
    os.umask(0o022)
    if daemons:
        _build_programs()
    if module:
        product.build_modules()
    layers.assemble(RUN / "image")

    fleet = guests.running()
    say("Copying into the nodes")
    in_parallel([functools.partial(_push, Dom0(), "dom0"),
                 *(functools.partial(_push, guest, guest.spec.kernel) for guest in fleet)])
    if daemons:
        say("Restarting the daemons")
        _start_daemons()
    if module:
        say("Reloading the module")
        in_parallel(guest.reload_module for guest in fleet)
    say("The lab is up to date")
