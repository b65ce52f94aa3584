"""Guests of the running lab."""
import dataclasses
import json
from pathlib import Path

from . import debug, kasan, layers, packaged, product
from .client import nodes_up
from .machine import CPUS_FOR_PVH, LINUX_OPTIONS, SYSTEMD_OPTIONS
from .node import Dom0, Node, wait_until
from .packages import kernel_releases
from .paths import RUN, SCRIPTS_IN_NODE, SHARE, SHARE_IN_DOM0, console_log
from .wire import LabError, guest_name

NUMBERS = range(1, 10)


@dataclasses.dataclass(frozen=True)
class Spec:
    type: str = "pv"
    kernel: str = "6.1"
    vif: bool = False
    init: str = "light"
    vcpus: int = 1
    memory: int = 512  # MiB

    def in_this_lab(self) -> "Spec":
        """What a guest becomes in a lab whose kind leaves it no choice."""
        if kasan.enabled():
            return dataclasses.replace(self, type="pvh", kernel=kasan.NAME)
        return dataclasses.replace(self, init="systemd") if packaged.enabled() else self

    def __str__(self) -> str:
        return (f"{self.type.upper()}, Linux {self.kernel}, {self.init} init, "
                f"{self.vcpus} vCPU, {'a' if self.vif else 'no'} vif")


class Guest(Node):
    def __init__(self, number: int, spec: Spec) -> None:
        super().__init__(guest_name(number))
        self.number = number
        self.spec = spec.in_this_lab()
        self._vif_script = "hotplug"

    def _configuration(self) -> str:
        spec = self.spec
        options = [LINUX_OPTIONS, f"lab_name={self.name} lab_disk=/dev/xvda"]
        options.append(SYSTEMD_OPTIONS if spec.init == "systemd"
                       else f"lab_init={SCRIPTS_IN_NODE}/guest-init")
        if debug.enabled():
            options.append(debug.LINUX_OPTIONS)
        if kasan.enabled():
            options.append(kasan.LINUX_OPTIONS)
        if spec.vif:
            options.append(f"lab_vif={self.vif_address}/24")
        scripts = f"script={SCRIPTS_IN_NODE}"
        settings = {
            "name": self.name,
            "type": spec.type,
            "memory": spec.memory + (kasan.EXTRA_MEMORY if kasan.enabled() else 0),
            "vcpus": spec.vcpus,
            "tsc_mode": "native",  # Or Xen traps each reading; see LINUX_OPTIONS.
            "kernel": f"{SHARE_IN_DOM0}/{kasan.KERNEL.name}" if kasan.enabled()
            else f"/boot/vmlinux-{kernel_releases()[spec.kernel]}",
            "ramdisk": f"{SHARE_IN_DOM0}/{layers.initramfs(spec.kernel).name}",
            "cmdline": " ".join(options),
            "disk": [f"vdev=xvda,access=ro,backendtype=phy,{scripts}/hotplug,target=/dev/vda"],
            "vif": [f"mac=00:16:3e:00:00:{self.number:02x},{scripts}/{self._vif_script}"]
            if spec.vif else [],
        }
        if spec.type == "pvh":
            settings["cpus"] = CPUS_FOR_PVH
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())

    def define(self) -> str:
        """Writes the file for `xl create`, and returns its path in dom0."""
        if self.is_up():
            raise LabError(f"{self.name} is running already")
        _spec_file(self.name).write_text(json.dumps(dataclasses.asdict(self.spec)))
        (SHARE / f"{self.name}.cfg").write_text(self._configuration())
        console_log(self.name).unlink(missing_ok=True)
        return f"{SHARE_IN_DOM0}/{self.name}.cfg"

    def create(self) -> None:
        """Returns when the guest takes commands."""
        Dom0().run(["xl", "create", "--quiet", self.define()], timeout=300)
        self.wait_until_up()

    def wait_until_up(self) -> None:
        try:
            wait_until(lambda: self.is_up() or "Kernel panic" in self.console(), self.name, 300)
        finally:
            if not self.is_up():
                raise LabError(f"{self.name} did not boot:\n{self.console()[-3000:]}")

    def wait_for_circuit(self) -> None:
        if not (product.PROGRAMS.exists() or packaged.enabled()):
            return
        result = self.run([f"{SCRIPTS_IN_NODE}/guest-ready"], timeout=300, check=False)
        if result.returncode != 0:
            raise LabError(f"Circuit did not set {self.name} up; see also `lab log {self.name}`\n"
                           f"{result.stdout}{result.stderr}".rstrip())

    def boot(self) -> None:
        self.create()
        self.wait_for_circuit()

    def reload_module(self, *parameters: str) -> None:
        self.run([f"{SCRIPTS_IN_NODE}/guest-reload", *parameters])

    def destroy(self) -> None:
        """Does nothing if the domain has gone already."""
        Dom0().run(f"xl destroy {self.name} || ! xl domid {self.name}")
        wait_until(lambda: not self.is_up(), f"{self.name} to go")


def _spec_file(name: str) -> Path:
    return RUN / f"{name}.json"


def running() -> list[Guest]:
    return [Guest(int(name[2:]), Spec(**json.loads(_spec_file(name).read_text())))
            for name in nodes_up() if name.startswith("vm")]
