"""Stock programs with their default settings."""
import contextlib
import re
import tempfile
from functools import partial
from pathlib import Path

from xenlab.host import run
from xenlab.node import Node
from xenlab.wire import LabError

from .latency import load_module, unload_module
from .results import CIRCUIT, VCHAN, VIF, Case, Figure, Plan, Row, Sample, measure
from .site import Machine, Site
from .streams import stream

PORT = 5299
WEB_FOLDER = "/tmp/bench-web"
WEB_PACKAGES = ["nginx", "wrk", "libluajit-5.1-2", "libluajit-5.1-common"]
NGINX_SETTINGS = f"""
    daemon off;
    pid {WEB_FOLDER}/pid;
    events {{}}
    http {{
        access_log off;
        sendfile on;
        tcp_nopush on;
        {" ".join(f"{kind}_temp_path {WEB_FOLDER};"
                  for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))}
        server {{ listen {PORT}; root {WEB_FOLDER}; }}
    }}
"""


def iperf3(sender: Node, receiver: Node, address: str, seconds: int) -> Sample:
    common = ["iperf3", "--port", PORT, "--interval", 0]
    with receiver.spawn([*common, "--server", "--one-off", "--forceflush"]) as server:
        while "listening" not in server.readline():
            pass
        report = sender.run([*common, "--client", address, "--time", seconds, "--json"],
                            timeout=seconds + 60).json()
        if "error" in report:
            raise LabError(f"iperf3 from {sender.name} to {address}: {report['error']}")
        server.wait()
    return {"value": float(report["end"]["sum_received"]["bits_per_second"]) / 1e6}


def stock(site: Site, plan: Plan) -> list[Row]:
    [sender] = site.senders(1)
    seconds = plan.seconds + 1  # iperf3 counts the time in which a window or a ring grows.
    cases: list[Case] = []
    for name, receiver in ("a VM", site.receiver), ("dom0", site.dom0):
        figure = Figure(f"iperf3 to {name}", "Mbit/s")
        cases += [(Row(figure, path), partial(iperf3, sender.node, receiver.node, address, seconds))
                  for path, address in ((VIF, receiver.vif), (CIRCUIT, receiver.circuit))]
        if receiver is site.receiver:
            cases.append((Row(figure, VCHAN),
                          partial(stream, VCHAN, [sender], receiver, seconds, touch=False)))
        else:
            # The proxy sends over this, so it cannot be faster.
            cases.append((Row(figure, "dom0's loopback"),
                          partial(iperf3, receiver.node, receiver.node, receiver.circuit, seconds)))
    return measure(cases, plan)


def loopback(site: Site, plan: Plan) -> list[Row]:
    [guest] = site.senders(1)
    with_module = partial(iperf3, guest.node, guest.node, "127.0.0.1", plan.seconds + 1)

    def without_module() -> Sample:
        unload_module(guest)
        try:
            return with_module()
        finally:
            load_module(guest)

    figure = Figure("iperf3 over native loopback", "Mbit/s", base="no module")
    return measure([(Row(figure, figure.base), without_module),
                    (Row(figure, "module"), with_module)], plan)


def unpack_web_programs(guests: list[Machine]) -> None:
    """Debian 12's, into a folder of their own."""
    with tempfile.TemporaryDirectory() as folder:
        run("apt-get", "download", *WEB_PACKAGES, cwd=Path(folder))
        for package in Path(folder).glob("*.deb"):
            files = run("dpkg-deb", "--fsys-tarfile", package)
            for guest in guests:
                guest.node.run(f"mkdir -p {WEB_FOLDER} && tar -xm -C {WEB_FOLDER}", stdin=files)


def wrk(client: Node, address: str, seconds: int) -> Sample:
    said = client.run(f"cd {WEB_FOLDER}/usr && LD_LIBRARY_PATH=lib/x86_64-linux-gnu "
                      f"LUA_PATH=$(echo share/luajit*)/?.lua bin/wrk --duration {seconds} "
                      f"http://{address}:{PORT}/page").stdout
    rate = re.search(r"Requests/sec: +(\S+)", said)
    if not rate or "errors" in said or "Non-2xx" in said:
        raise LabError(f"wrk said:\n{said}")
    return {"value": float(rate[1])}


def nginx(site: Site, plan: Plan) -> list[Row]:
    [client], server = site.senders(1), site.receiver
    figure = Figure("nginx under wrk", "requests a second")
    with contextlib.ExitStack() as stack:
        for guest in client, server:
            stack.callback(guest.node.run, ["rm", "-rf", WEB_FOLDER])
        unpack_web_programs([client, server])
        server.node.run(f"cd {WEB_FOLDER} && head -c 1024 /dev/urandom >page && cat >nginx.conf",
                        stdin=NGINX_SETTINGS)
        stack.enter_context(server.node.spawn(
            [f"{WEB_FOLDER}/usr/sbin/nginx", "-e", "stderr", "-c", f"{WEB_FOLDER}/nginx.conf"]))
        server.node.wait_for_listener(PORT)
        rows = measure([(Row(figure, path), partial(wrk, client.node, address, plan.seconds + 1))
                        for path, address in ((VIF, server.vif), (CIRCUIT, server.circuit))], plan)
    return rows
