"""Where the lab keeps things."""
import os
import zlib
from pathlib import Path

LAB = Path(__file__).resolve().parent.parent
SOURCE = LAB.parent.parent
BUILD = Path(os.environ.get("CIRCUIT_BUILD_DIR") or SOURCE / "build").resolve()
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "circuit-lab"

# One lab for each checkout. Its state is outside, so that removing build/ strands no emulator.
RUN = CACHE / f"run-{zlib.crc32(bytes(SOURCE)):08x}"
HUB_SOCKET = RUN / "hub.sock"
PARTS = RUN / "parts"  # What has been built for this lab, each part as a tree of files.
SHARE = RUN / "share"
SHARE_IN_DOM0 = "/run/lab"
SCRIPTS_IN_NODE = "/usr/local/lib/lab"


def console_log(node: str) -> Path:
    """dom0's log has Xen's own messages too."""
    name = "dom0" if node in ("dom0", "outside") else f"guest-{node}"
    return SHARE / "console" / f"{name}.log"
