"""What a suite does on the native stack. Circuit has no part in that, so it is cached."""
import hashlib
import json
from pathlib import Path

from xenlab import extras
from xenlab.guests import Guest
from xenlab.paths import CACHE, RUN

from .suites import Suite

Verdicts = dict[str, str]


def _file(suite: Suite, guest: Guest) -> Path:
    # The base image's name covers its kernels' releases.
    facts = [(RUN / "image").resolve().name, suite.image_name(), guest.spec, suite,
             *((extras.SCRIPTS / name).read_bytes() for name in ("cpython-tests", "go-tests"))]
    key = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    return CACHE / "upstream" / f"{suite.name}-{key}.json"


def load(suite: Suite, guest: Guest) -> Verdicts | None:
    file = _file(suite, guest)
    return dict(json.loads(file.read_text())) if file.exists() else None


def save(suite: Suite, guest: Guest, verdicts: Verdicts) -> None:
    file = _file(suite, guest)
    file.parent.mkdir(exist_ok=True)
    file.write_text(json.dumps(verdicts, indent=0))
