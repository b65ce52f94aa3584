"""Running programs on the host, and telling the user."""
import contextlib
import os
import signal
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

from .wire import LabError

SUDO = [] if os.geteuid() == 0 else ["sudo"]
_STARTED = time.monotonic()
# An ordinary user's PATH lacks depmod and modprobe.
_ENVIRONMENT = os.environ | {"PATH": os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"}


def say(message: str) -> None:
    sys.stderr.write(f"[{time.monotonic() - _STARTED:4.0f} s] {message}\n")


def run(*command: str | Path, cwd: Path | None = None, stdin: bytes = b"") -> bytes:
    """Returns standard output; shows the program's messages only if it fails."""
    done = subprocess.run(command, cwd=cwd, input=stdin, capture_output=True, env=_ENVIRONMENT)
    if done.returncode != 0:
        messages = (done.stdout + done.stderr).decode(errors="replace")
        title = textwrap.shorten(" ".join(map(str, command)), 160)
        raise LabError(f"{title} failed:\n{messages}")
    return done.stdout


def run_as_root(*command: str | Path) -> None:
    """For the slow steps, whose own messages are the progress report."""
    done = subprocess.run([*SUDO, *command], stdin=subprocess.DEVNULL, stdout=sys.stderr)
    if done.returncode != 0:
        raise LabError(f"{' '.join(map(str, command))} failed")


def in_parallel(jobs: Iterable[Callable[[], object]]) -> None:
    """Lets every job finish, then reports all that failed."""
    with ThreadPoolExecutor(max_workers=16) as pool:
        futures = [pool.submit(job) for job in jobs]
    failures = []
    for future in futures:
        try:
            future.result()
        except LabError as failure:
            failures.append(str(failure))
    if failures:
        raise LabError("\n".join(failures))


def _give_way() -> int:
    # Where Linux schedules by session, a process's niceness counts only within its own.
    os.setsid()
    os.nice(19)
    with contextlib.suppress(OSError):
        Path("/proc/self/autogroup").write_text("19")
    return os.getpid()


@contextlib.contextmanager
def lowly_worker() -> Iterator[Executor]:
    """One process that, with its children, takes only the time that the lab leaves."""
    with ProcessPoolExecutor(max_workers=1) as pool:
        session = pool.submit(_give_way).result()
        try:
            yield pool
        except BaseException:
            os.killpg(session, signal.SIGKILL)  # Ctrl-C does not reach another session.
            raise
