"""Linux on x86-64, where Python has no name for it or would retry an interrupted call."""
import collections
import ctypes
import fcntl
import os
import socket
import struct

SIOCINQ, SIOCOUTQ, SIOCOUTQNSD, SIOCATMARK = 0x541B, 0x5411, 0x894B, 0x8905
SO_TIMESTAMP, SO_TIMESTAMPNS, SO_RXQ_OVFL, SO_MEMINFO, SO_ZEROCOPY = 29, 35, 40, 55, 60
IP_PKTINFO, IP_RECVERR, IP_RECVTTL, IP_RECVTOS, IPV6_RECVERR = 8, 11, 12, 13, 25
TCP_INQ, IPPROTO_MPTCP = 36, 262
UDP_CORK, UDP_SEGMENT, UDP_GRO = 1, 103, 104
MSG_WAITFORONE, MSG_ZEROCOPY = 0x10000, 0x4000000
ORIGIN_ICMP, ORIGIN_ICMP6, ORIGIN_ZEROCOPY = 2, 3, 5
TCP_STATES = ("", "ESTABLISHED", "SYN_SENT", "SYN_RECV", "FIN_WAIT1", "FIN_WAIT2", "TIME_WAIT",
              "CLOSE", "CLOSE_WAIT", "LAST_ACK", "LISTEN", "CLOSING")

TcpInfo = collections.namedtuple("TcpInfo", "state mss acked received")
QueuedError = collections.namedtuple("QueuedError", "errno origin info data payload address")

_libc = ctypes.CDLL(None, use_errno=True)


def call(name, *arguments):
    """A function of the C library, made once. A socket stands for its descriptor."""
    words = [argument.fileno() if isinstance(argument, socket.socket) else argument
             for argument in arguments]
    result = getattr(_libc, name)(
        *(ctypes.c_long(word) if isinstance(word, int) else word for word in words))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def recv(sock, size, flags=0):
    buffer = ctypes.create_string_buffer(size)
    count = call("recv", sock, buffer, size, flags)
    return buffer.raw[:count]


def disconnect(sock):
    call("connect", sock, bytes(16), 16)


def ioctl(sock, request):
    return struct.unpack("i", fcntl.ioctl(sock, request, bytes(4)))[0]


def sockaddr(host, port):
    if ":" in host:
        return struct.pack("H", socket.AF_INET6) + struct.pack(
            "!H4x16s4x", port, socket.inet_pton(socket.AF_INET6, host))
    return struct.pack("H", socket.AF_INET) + struct.pack("!H4s8x", port, socket.inet_aton(host))


def tcp_info(sock):
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
    state, *figures = struct.unpack("=B15xI100xQQ", info)
    return TcpInfo(TCP_STATES[state], *figures)


def dropped(sock):
    return struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36))[8]


def queued_error(sock):
    payload, [(_, _, report)], _, address = sock.recvmsg(2048, 256, socket.MSG_ERRQUEUE)
    return QueuedError(*struct.unpack_from("=IB3xII", report), payload, address)


class _Messages:
    """An array of struct mmsghdr, each with one buffer and room for an address."""

    _LAYOUT = struct.Struct("PIPNPNi4xI4x")

    def __init__(self, payloads, name):
        self.buffers = [ctypes.create_string_buffer(data, len(data)) for data in payloads]
        self.names = [ctypes.create_string_buffer(name, len(name)) for _ in payloads]
        self._vectors = [(ctypes.c_size_t * 2)(ctypes.addressof(buffer), len(buffer))
                         for buffer in self.buffers]
        self.array = ctypes.create_string_buffer(b"".join(
            self._LAYOUT.pack(ctypes.addressof(own) if name else 0, len(name),
                              ctypes.addressof(vector), 1, 0, 0, 0, 0)
            for own, vector in zip(self.names, self._vectors)))

    def lengths(self, count):
        """Of the name and of the payload."""
        headers = list(self._LAYOUT.iter_unpack(self.array.raw[:-1]))
        return [(header[1], header[7]) for header in headers[:count]]


def sendmmsg(sock, payloads, address=None):
    messages = _Messages(payloads, sockaddr(*address) if address else b"")
    count = call("sendmmsg", sock, messages.array, len(payloads), 0)
    return [length for _, length in messages.lengths(count)]


def recvmmsg(sock, count, size, flags=0):
    """Each payload with its source, as `sockaddr` would pack it."""
    messages = _Messages([bytes(size)] * count, bytes(28))
    count = call("recvmmsg", sock, messages.array, count, flags, None)
    return [(buffer.raw[:length], name.raw[:name_length]) for buffer, name, (name_length, length)
            in zip(messages.buffers, messages.names, messages.lengths(count))]
