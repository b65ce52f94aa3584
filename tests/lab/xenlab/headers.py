"""Kernel headers, unpacked into the cache: installing them would install a kernel on the host."""
import re
from pathlib import Path

from . import cache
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

    def fetch(folder: Path) -> None:
        say(f"Fetching {package}")
        _unpack(package, folder)
        makefile = folder / "usr/src" / package / "Makefile"
        makefile.write_text(makefile.read_text().replace("/usr/src/", f"{root}/usr/src/"))

    return cache.once("headers", root, fetch) / "usr/src" / package
