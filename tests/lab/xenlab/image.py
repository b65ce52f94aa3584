"""The cache of base images. build-image makes them."""
import fcntl
import hashlib
from pathlib import Path

from .host import run_as_root, say
from .packages import kernel_releases
from .paths import CACHE, LAB

RECIPE = LAB / "build-image"


def ensure() -> Path:
    """Returns the folder of the current image, building it if need be."""
    releases = list(kernel_releases().values())
    key = hashlib.sha256(RECIPE.read_bytes() + " ".join(releases).encode()).hexdigest()[:16]
    image = CACHE / f"image-{key}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "image.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not image.exists():
            say(f"Building the base image in {image}; this happens once")
            unfinished = CACHE / "unfinished-image"
            run_as_root("rm", "-rf", "--one-file-system", unfinished)
            unfinished.mkdir()
            run_as_root(RECIPE, unfinished, *releases)
            unfinished.rename(image)
    return image
