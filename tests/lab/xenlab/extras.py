"""The second image, with the slow programs, and the way to run them in a lab that is up.

dom0 reads the image from the share through a loop device, and gives it to guests as a second disk.
tests/programs/README.md has the rest.
"""
import hashlib
from pathlib import Path

from . import cache
from .host import run, run_as_root, say
from .node import Dom0, Node
from .paths import CACHE, SHARE, SHARE_IN_DOM0, SOURCE

RECIPE = SOURCE / "tests/programs/image"
SCRIPTS = SOURCE / "tests/programs/node"
SCRIPTS_IN_NODE = "/opt/circuit-programs"
MOUNT_POINT = "/run/extras"
GUEST_DISK = "xvdb"


def ensure() -> Path:
    """Returns the folder of the current image, building it if need be."""
    recipe = b"".join(path.read_bytes() for path in sorted(RECIPE.iterdir()))
    image = CACHE / f"extras-{hashlib.sha256(recipe).hexdigest()[:16]}"

    def build(folder: Path) -> None:
        say(f"Building the image of slow programs in {image}; this happens once")
        run_as_root(RECIPE / "build", folder)

    return cache.once("extras", image, build)


def copy_scripts(node: Node) -> None:
    archive = run("tar", "--create", "--owner=0", "--group=0", "--mode=a+rX",
                  "--exclude=__pycache__", "--directory", SCRIPTS, ".")
    node.run(f"mkdir -p {SCRIPTS_IN_NODE} && tar --extract --touch --directory {SCRIPTS_IN_NODE}",
             stdin=archive)


def _loop_device() -> str:
    image = ensure()
    shared = SHARE / f"{image.name}.img"
    if not shared.exists():
        shared.hardlink_to(image / "disk.img")
    return Dom0().run("modprobe loop && losetup --find --nooverlap --read-only --show "
                      f"{SHARE_IN_DOM0}/{shared.name}").stdout.strip()


def _attach(guest: Node) -> str:
    dom0, device = Dom0(), f"/dev/{GUEST_DISK}"
    copy_scripts(dom0)
    dom0.run(["xl", "block-attach", guest.name,
              f"vdev={GUEST_DISK},access=ro,backendtype=phy,"
              f"script={SCRIPTS_IN_NODE}/hotplug,target={_loop_device()}"], timeout=300)
    guest.run(f"until [ -b {device} ]; do sleep 0.2; done")
    return device


def install(node: Node) -> None:
    """Lets the node run `command`s. The scripts are copied every time, the image mounted once."""
    # What is mounted in `outside` lasts for one command, but it sees dom0's mounts.
    if node.name == "outside":
        node = Dom0()
    copy_scripts(node)
    if node.run(["mountpoint", "--quiet", MOUNT_POINT], check=False).returncode != 0:
        device = _loop_device() if node.name == "dom0" else _attach(node)
        node.run(f"mkdir -p {MOUNT_POINT} && mount -t ext4 -o ro {device} {MOUNT_POINT}")


def command(script: str, *arguments: object) -> list[object]:
    """Runs a script of tests/programs/node in a fresh copy of the image."""
    return [f"{SCRIPTS_IN_NODE}/enter", f"{SCRIPTS_IN_NODE}/{script}", *arguments]
