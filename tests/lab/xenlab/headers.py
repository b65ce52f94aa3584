"""Kernel headers, unpacked into the cache: installing them would install a kernel on the host."""
import fcntl
import re
import shutil
from pathlib import Path

from .host import run, say
from .paths import CACHE


def _unpack(package: str, root: Path) -> None:
    parts = re.findall(r"Depends: (linux-kbuild-\S+|linux-headers-\S+)",
                       run("apt-cache", "depends", package).decode())
    run("apt-get", "download", package, *parts, cwd=root)
    for archive in root.glob("*.deb"):
        run("dpkg-deb", "--extract", archive, root)
        archive.unlink()


def ensure(release: str) -> Path:
    """Returns the folder to build modules against."""
    package = f"linux-headers-{release}"
    root = CACHE / package
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "headers.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not root.exists():
            say(f"Fetching {package}")
            unfinished = CACHE / "unfinished-headers"
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir()
            _unpack(package, unfinished)
            makefile = unfinished / "usr/src" / package / "Makefile"
            makefile.write_text(makefile.read_text().replace("/usr/src/", f"{root}/usr/src/"))
            unfinished.rename(root)
    return root / "usr/src" / package
