"""The guests of a test session, which come and go within one boot of Xen."""
from typing import Any

from . import guests
from .guests import Guest, Spec
from .host import in_parallel
from .wire import LabError

STANDARD_SPEC = Spec(vif=True)
STANDARD_NUMBERS = (1, 2)


class Fleet:
    """A spec is given by keyword: type, kernel, vif, init, vcpus and memory, as in `Spec`."""

    def __init__(self) -> None:
        self._inherited = {guest.number for guest in guests.running()}
        self._in_use: set[int] = set()
        self._disposable: list[Guest] = []

    def standard(self, number: int) -> Guest:
        """vm1 or vm2, booted again if an earlier test has destroyed it."""
        for guest in guests.running():
            if guest.number == number:
                return guest
        guest = Guest(number, STANDARD_SPEC)
        guest.boot()
        return guest

    def guests(self, count: int, **spec: Any) -> list[Guest]:
        """Guests that later tests get too, so leave them as they were found."""
        wanted = Spec(**spec).in_this_lab()
        reserved = {guest.number for guest in self._disposable}
        found = [guest for guest in guests.running()
                 if guest.spec == wanted and guest.number not in reserved][:count]
        self._in_use.update(guest.number for guest in found)
        fresh = [Guest(self._take_number(), wanted) for _ in range(count - len(found))]
        self._boot(fresh)
        return found + fresh

    def guest(self, **spec: Any) -> Guest:
        return self.guests(1, **spec)[0]

    def disposable(self, **spec: Any) -> Guest:
        """A freshly booted guest, which is destroyed when the test ends."""
        guest = self.stopped(**spec)
        self._boot([guest])
        return guest

    def dispose_of(self, *done_with: Guest) -> None:
        """They are destroyed when the test ends, once their logs have been read."""
        self._disposable += [guest for guest in done_with if guest.number not in self._inherited]

    def stopped(self, **spec: Any) -> Guest:
        """A guest for the test to start, which is destroyed when the test ends."""
        guest = Guest(self._take_number(), Spec(**spec))
        self._disposable.append(guest)
        return guest

    def end_test(self) -> None:
        self._in_use.clear()
        doomed, self._disposable = self._disposable, []
        in_parallel(guest.destroy for guest in doomed)

    def end_session(self) -> None:
        in_parallel(guest.destroy for guest in guests.running()
                    if guest.number not in self._inherited)

    @staticmethod
    def _boot(fresh: list[Guest]) -> None:
        try:
            in_parallel(guest.boot for guest in fresh)
        except LabError:
            # Or the next test would take one for a guest that works.
            in_parallel(guest.destroy for guest in fresh)
            raise

    def _take_number(self) -> int:
        """A free number, or else that of a guest which this test has not asked for."""
        running = {guest.number: guest for guest in guests.running()}
        taken = self._in_use | self._inherited | set(STANDARD_NUMBERS)
        candidates = [number for number in guests.NUMBERS if number not in taken]
        if not candidates:
            raise LabError("this test wants more guests than the lab has room for")
        number = min(candidates, key=lambda candidate: candidate in running)
        if number in running:
            running[number].destroy()
        self._in_use.add(number)
        return number
