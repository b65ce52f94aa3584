"""Folders that take long to make, and that all checkouts share."""
import fcntl
from collections.abc import Callable
from pathlib import Path

from .host import run_as_root
from .paths import CACHE


def once(kind: str, folder: Path, fill: Callable[[Path], None]) -> Path:
    """Returns the folder. If it is missing, `fill` works in another, which is then renamed."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{kind}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            unfinished = CACHE / f"unfinished-{kind}"
            if unfinished.exists():
                run_as_root("rm", "-rf", "--one-file-system", unfinished)
            unfinished.mkdir()
            fill(unfinished)
            unfinished.rename(folder)
    return folder
