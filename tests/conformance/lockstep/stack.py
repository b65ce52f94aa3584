"""Makes a sequence's calls in one network namespace, and says what a program could see there."""
import errno
import fcntl
import os
import socket
import struct
import zlib

from harness import checks, linux

_CLONE_NEWNET, _SIOCSIFFLAGS, _IFF_UP = 0x40000000, 0x8914, 1
# Below the ephemeral ports, so that no socket is given one by chance or connects to itself.
_FIRST_PORT, _PORTS = 10000, 20000


def namespaces():
    """A fresh namespace with its loopback up, and the one that this process started in."""
    own = os.open("/proc/self/ns/net", os.O_RDONLY)
    linux.call("unshare", _CLONE_NEWNET)
    with socket.socket() as sock:
        fcntl.ioctl(sock, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    return os.open("/proc/self/ns/net", os.O_RDONLY), own


def enter(namespace):
    linux.call("setns", namespace, _CLONE_NEWNET)


def _outcome(call, *arguments):
    try:
        return call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def _flags(names):
    return sum(getattr(socket, f"MSG_{name}") for name in names.split("|") if name)


class Stack:
    """Each `_do_` method is a call that a step can name. No socket blocks."""

    _ports_used = os.getpid() * 101

    def __init__(self, namespace, sequence):
        self._namespace, self._host = namespace, sequence.host
        self._tcp, self._ipv6 = sequence.protocol == "tcp", ":" in sequence.host
        self._socks, self._ports = {}, {}
        self._sent = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for sock in self._socks.values():
            checks.reset(sock)

    def perform(self, step):
        if step.call in ("open", "reopen"):
            return _outcome(getattr(self, f"_do_{step.call}"), step.name)
        if step.name not in self._socks:
            return "no such socket"
        return _outcome(getattr(self, f"_do_{step.call}"), step.name, self._socks[step.name],
                        *step.arguments)

    def observe(self):
        """Nothing here changes a socket."""
        return {name: (checks.state(sock), _outcome(linux.ioctl, sock, linux.SIOCINQ),
                       _outcome(linux.ioctl, sock, linux.SIOCATMARK) if self._tcp else None,
                       _outcome(lambda: self._owner(sock.getpeername())))
                for name, sock in self._socks.items()}

    def hurry(self):
        """Sends delayed acknowledgements now, so that nothing waits for a timer."""
        for sock in self._socks.values() if self._tcp else ():
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _owner(self, address):
        """Ports differ between the stacks, so they are given by their sockets' names."""
        if not address:
            return None
        names = [name for name, port in self._ports.items() if port == address[1]]
        return f"{address[0]} {names[0] if names else 'ephemeral'}"

    def _address(self, name):
        if name not in self._ports:
            Stack._ports_used += 1
            self._ports[name] = _FIRST_PORT + Stack._ports_used % _PORTS
        return self._host, self._ports[name]

    def _adopt(self, name, sock):
        sock.setblocking(False)
        if self._tcp:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socks[name] = sock

    def _payload(self, size):
        self._sent += 1
        return checks.pattern(size, 101 * self._sent)

    def _do_open(self, name):
        enter(self._namespace)
        self._adopt(name, socket.socket(socket.AF_INET6 if self._ipv6 else socket.AF_INET,
                                        socket.SOCK_STREAM if self._tcp else socket.SOCK_DGRAM))

    def _do_reopen(self, name):
        if name in self._socks:
            self._socks[name].close()
        self._do_open(name)
        self._do_bind(name, self._socks[name])

    def _do_bind(self, name, sock):
        # An earlier sequence may have left this port in TIME_WAIT.
        checks.set_option(sock, socket.SO_REUSEADDR, self._tcp)
        sock.bind(self._address(name))

    def _do_listen(self, _, sock):
        sock.listen(16)

    def _do_accept(self, _, sock, name):
        accepted, caller = sock.accept()
        self._adopt(name, accepted)
        return self._owner(caller)

    def _do_connect(self, _, sock, target):
        sock.connect(self._address(target))

    def _do_disconnect(self, _, sock):
        linux.disconnect(sock)

    def _do_send(self, _, sock, size, flags):
        return sock.send(self._payload(size), _flags(flags))

    def _do_sendto(self, _, sock, size, target):
        return sock.sendto(self._payload(size), self._address(target))

    def _do_recv(self, _, sock, size, flags):
        buffer = bytearray(size)
        count, _, flags_out, source = sock.recvmsg_into([buffer], 0, _flags(flags))
        if flags == "ERRQUEUE":
            # How much of a datagram an error quotes is up to whoever reports it.
            count = min(count, 8)
        return (count, f"crc {zlib.crc32(buffer[:count]):08x}",
                "" if flags == "ERRQUEUE" else f"flags {flags_out:#x}", self._owner(source))

    def _do_shutdown(self, _, sock, how):
        sock.shutdown(getattr(socket, f"SHUT_{how}"))

    def _do_close(self, name, sock):
        del self._socks[name]
        sock.close()

    def _do_linger(self, _, sock, abortive):
        checks.set_option(sock, socket.SO_LINGER, struct.pack("ii", abortive, 0))

    def _do_lowat(self, _, sock, mark):
        checks.set_option(sock, socket.SO_RCVLOWAT, mark)

    def _do_oobinline(self, _, sock, inline):
        checks.set_option(sock, socket.SO_OOBINLINE, inline)

    def _do_recverr(self, _, sock):
        sock.setsockopt(*((socket.IPPROTO_IPV6, linux.IPV6_RECVERR) if self._ipv6
                          else (socket.IPPROTO_IP, linux.IP_RECVERR)), 1)

    def _do_error(self, _, sock):
        return errno.errorcode.get(checks.option(sock, socket.SO_ERROR), 0)
