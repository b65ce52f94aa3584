"""Which upstream tests are run."""
import re
from dataclasses import dataclass

from xenlab import extras
from xenlab.node import Node


@dataclass(frozen=True)
class Suite:
    """One of CPython's, from the base image."""
    name: str
    parts: list[str]
    least: int  # Fewer native passes than this mean that the run itself is broken.
    leave_out: str = "(?!)"  # Searched for in each test's name.
    uses_udp: bool = False

    def install(self, node: Node) -> None:
        extras.copy_scripts(node)

    def command(self, *arguments: str) -> list[object]:
        return [f"{extras.SCRIPTS_IN_NODE}/cpython-tests", *arguments]

    def image_name(self) -> str:
        """Of the image that the tests come from, unless that is the base image."""
        return ""

    def tests(self, node: Node) -> list[str]:
        listing = node.run(self.command("list", *self.parts), timeout=600).stdout
        names = re.findall(r"^(?:test\.|Test)\S+$", listing, re.MULTILINE)
        return [name for name in dict.fromkeys(names) if not re.search(self.leave_out, name)]


class GoSuite(Suite):
    def install(self, node: Node) -> None:
        extras.install(node)

    def command(self, *arguments: str) -> list[object]:
        return extras.command("go-tests", *arguments)

    def image_name(self) -> str:
        return extras.ensure().name


_NEITHER_TCP_NOR_UDP = """
    CAN ISOTP J1939 RDS QIPCRTR VSOCK Bluetooth TIPC UDPLITE SCTP Unix SCMRights SendRecvFds
    AbstractNamespace SocketPair BufferIO CmsgMacro KernelCrypto MacOS Windows SocketSharing
""".split()

_ASYNCIO = "sock_lowlevel streams server sendfile buffered_proto sslproto ssl events".split()
_ASYNCIO_LEFT_OUT = [
    "unix", "pipe", "Proactor",
    # Of test_events, only what connects, listens or sends datagrams.
    r"\.test_events\.(?!\w+LoopTests\.test_(create_|(ssl_)?connect_accepted|server_close))",
]

_GO_FILES = """
    conn dial dial_unix error file listen net packetconn protoconn rawconn sendfile server splice
    tcpsock tcpsock_unix timeout udpsock writev
""".split()
_GO_LEFT_OUT = [
    "Unix", "IPConn", "Multicast", "Parse", "Resolve",
    # These name hosts outside the lab.
    "^Test(DialError|DialCancel|DialParallel|DialerFallbackDelay)$", "CompletionWithCancel",
]

SUITES = {suite.name: suite for suite in [
    Suite("test_socket", ["test.test_socket"], least=330, uses_udp=True,
          leave_out=rf"\.test_socket\.\w*({'|'.join(_NEITHER_TCP_NOR_UDP)})"),
    Suite("test_selectors", ["test.test_selectors"], least=60, leave_out="Kqueue|Devpoll"),
    Suite("test_ssl", ["test.test_ssl"], least=150, leave_out="NetworkedTests"),
    Suite("test_httpservers", ["test.test_httpservers"], least=50),
    Suite("test_asyncio", [f"test.test_asyncio.test_{part}" for part in _ASYNCIO], least=220,
          leave_out="|".join(_ASYNCIO_LEFT_OUT), uses_udp=True),
    GoSuite("go_net", _GO_FILES, least=80, leave_out="|".join(_GO_LEFT_OUT), uses_udp=True),
]}
