"""The emulated machine: QEMU, Xen and dom0."""
import contextlib
import os
import select
import signal
import socket
import struct
import subprocess
import sys
from pathlib import Path

from . import client, kasan, layers, packaged
from .node import Dom0, wait_until
from .packages import kernel_releases
from .paths import LAB, RUN, SHARE, console_log
from .wire import LabError

# SVM is for PVH guests. With `max` a PV dom0 crashes, and with rdtscp so do PVH guests.
CPU = "qemu64,+svm,+npt,+ssse3,+sse4.1,+sse4.2,+popcnt,+cx16,+rdrand,+pdpe1gb"
# When any CPU restores its FPU, QEMU rewrites CPU 0's `hflags2` without a lock (cpu_clear_ignne).
# That word also says whether nested paging is on, so a PVH guest on CPU 0 can triple-fault.
CPUS_FOR_PVH = "all,^0"
# Room for dom0 and nine guests. The host provides only what is touched, so Xen must not scrub it.
MEMORY_MIB = 6400
XEN_OPTIONS = ("console=com1 conring_size=1M dom0_mem=1280M,max:1280M bootscrub=off "
               "dom0_max_vcpus=2 sched_ratelimit_us=0 spec-ctrl=no xpti=false")
# Level 5 puts warnings on the console, and keeps the slow chatter of a boot off it.
# The emulated CPU cannot declare its TSC invariant, as hardware does. Unless told to use it anyway,
# Linux makes each reading of the clock a system call, and benchmarks measure mostly that.
LINUX_OPTIONS = ("console=hvc0 loglevel=5 mitigations=off audit=0 cryptomgr.notests "
                 "clocksource=tsc tsc=reliable")
SYSTEMD_OPTIONS = "lab_init=/lib/systemd/systemd systemd.show_status=error net.ifnames=0"


def _core_count() -> int:
    return 3 if kasan.enabled() else 2  # So that two of its slow guests run at once.


def _qemu_command(image: Path) -> list[str]:
    # QEMU runs in RUN and gets relative paths, since its options cannot hold a space or a comma.
    (RUN / "image").symlink_to(image)
    linux = (f"image/vmlinux-{kernel_releases()[layers.DOM0_KERNEL]} {LINUX_OPTIONS} "
             f"{SYSTEMD_OPTIONS} lab_name=dom0 lab_disk=/dev/vda")
    disks = ["image/disk.img"] + ([packaged.GUEST_DISK.name] if packaged.enabled() else [])
    return [
        "qemu-system-x86_64", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
        "-name", "lab,debug-threads=on",  # Names each emulated core's thread, for _pin_cores.
        "-accel", "tcg,thread=multi", "-machine", "q35", "-cpu", CPU,
        "-smp", str(_core_count()), "-m", str(MEMORY_MIB),
        "-kernel", "image/xen", "-append", XEN_OPTIONS,
        "-initrd", f"{linux},{layers.initramfs('dom0').relative_to(RUN)}",
        *(word for disk in disks
          for word in ("-drive", f"file={disk},format=raw,if=virtio,readonly=on")),
        "-virtfs", f"local,path={SHARE.relative_to(RUN)},mount_tag=lab,security_model=none",
        "-serial", f"file:{console_log('dom0').relative_to(RUN)}",
    ]


def _pin_cores(hub: int) -> bool:
    """The emulated cores spin on each other, so they crawl if the host runs them by turns.

    One compiler on a two-core host is enough to cause that, unless each has a real core of its own.
    A larger host is left to its scheduler. False until QEMU has made the threads.
    """
    real = sorted(os.sched_getaffinity(0))
    emulated = [int(thread.name)
                for qemu in Path(f"/proc/{hub}/task/{hub}/children").read_text().split()
                for thread in Path(f"/proc/{qemu}/task").iterdir()
                if (thread / "comm").read_text().endswith("/TCG\n")]
    if len(emulated) == _core_count() == len(real):
        for thread, core in zip(emulated, real):
            os.sched_setaffinity(thread, {core})
    return len(emulated) == _core_count()


def start(image: Path) -> None:
    """Returns when dom0 takes commands."""
    console_log("dom0").parent.mkdir()
    log = RUN / "hub.log"
    with log.open("w") as messages:
        hub = subprocess.Popen(
            [sys.executable, "-m", "xenlab.hub", *_qemu_command(image)], cwd=RUN,
            env=os.environ | {"PYTHONPATH": str(LAB)}, start_new_session=True,
            stdin=subprocess.DEVNULL, stdout=messages, stderr=messages)
    dom0 = Dom0()
    try:
        with contextlib.suppress(LabError, OSError):
            wait_until(lambda: hub.poll() is not None or _pin_cores(hub.pid), "QEMU", 30)
        with contextlib.suppress(LabError):
            wait_until(lambda: hub.poll() is not None or dom0.is_up(), "dom0", 240)
        if not dom0.is_up():
            raise LabError(f"dom0 did not boot:\n{log.read_text()}{dom0.console()[-3000:]}")
    except BaseException:
        hub.terminate()
        raise


def stop() -> None:
    """Pulls the plug: no node has anything to save."""
    try:
        with client.connect() as hub:
            # The socket names its owner, where a file could name a stranger with a reused id.
            credentials = hub.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    except LabError:
        return
    pid = struct.unpack("iii", credentials)[0]
    with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(pid)) as process:
        signal.pidfd_send_signal(process.fileno(), signal.SIGTERM)
        if not select.select([process], [], [], 30)[0]:
            raise LabError(f"the lab's hub, process {pid}, does not end")
