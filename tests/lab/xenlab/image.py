"""The cache of base images. build-image makes them."""
import hashlib
from pathlib import Path

from . import cache
from .host import run_as_root, say
from .packages import kernel_releases
from .paths import CACHE, LAB

RECIPE = LAB / "build-image"


def ensure() -> Path:
    """Returns the folder of the current image, building it if need be."""
    releases = list(kernel_releases().values())
    key = hashlib.sha256(RECIPE.read_bytes() + " ".join(releases).encode()).hexdigest()[:16]
    image = CACHE / f"image-{key}"

    def build(folder: Path) -> None:
        say(f"Building the base image in {image}; this happens once")
        run_as_root(RECIPE, folder, *releases)

    return cache.once("image", image, build)
