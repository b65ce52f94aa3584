"""As much of io_uring as the cases need."""
import contextlib
import ctypes
import errno
import mmap
import os
import struct

from . import linux
from .case import Unsupported

POLL_ADD, ACCEPT, CANCEL, CONNECT, READ, WRITE, SEND, RECV = 6, 13, 14, 16, 22, 23, 26, 27
SHUTDOWN, SEND_ZC = 34, 47
ACCEPT_MULTISHOT = 1
MORE, NOTIFICATION = 2, 8

_SETUP, _ENTER, _ENTRIES, _GET_EVENTS, _ENTRIES_OFFSET = 425, 426, 8, 1, 0x10000000


class Ring:
    def __init__(self):
        parameters = (ctypes.c_uint32 * 30)()
        try:
            self._fd = linux.call("syscall", _SETUP, _ENTRIES, parameters)
        except OSError as error:
            raise Unsupported("no io_uring") if error.errno == errno.ENOSYS else error
        self._submit_tail, self._submit_array = parameters[11], parameters[16]
        self._complete_head, self._complete_tail = parameters[20:22]
        self._completions, self._completion_count = parameters[25], parameters[1]
        self._rings = mmap.mmap(self._fd, self._submit_array + 4 * _ENTRIES)
        self._entries = mmap.mmap(self._fd, 64 * _ENTRIES, offset=_ENTRIES_OFFSET)
        self._buffers = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._entries.close()
        self._rings.close()
        os.close(self._fd)

    def _load(self, offset):
        return struct.unpack_from("I", self._rings, offset)[0]

    def _store(self, offset, value):
        struct.pack_into("I", self._rings, offset, value)

    def submit(self, operation, sock, data=b"", *, tag=0, length=None, address=0, offset=0,
               flags=0, mode=0):
        """Returns the request's own copy of the data, which a receive fills."""
        buffer = ctypes.create_string_buffer(data, len(data))
        self._buffers.append(buffer)
        tail = self._load(self._submit_tail)
        slot = tail % _ENTRIES
        struct.pack_into("BxHiQQIIQ24x", self._entries, 64 * slot, operation, mode,
                         sock.fileno() if sock else -1, offset,
                         ctypes.addressof(buffer) if data else address,
                         len(data) if length is None else length, flags, tag)
        self._store(self._submit_array + 4 * slot, slot)
        self._store(self._submit_tail, tail + 1)
        assert linux.call("syscall", _ENTER, self._fd, 1, 0, 0, 0, 0) == 1
        return buffer

    def idle(self):
        return self._load(self._complete_head) == self._load(self._complete_tail)

    def completion(self):
        """The next one's tag, result and flags."""
        while self.idle():
            with contextlib.suppress(InterruptedError):
                linux.call("syscall", _ENTER, self._fd, 0, 1, _GET_EVENTS, 0, 0)
        head = self._load(self._complete_head)
        entry = struct.unpack_from("QiI", self._rings,
                                   self._completions + 16 * (head % self._completion_count))
        self._store(self._complete_head, head + 1)
        return entry

    def result(self):
        return self.completion()[1]
