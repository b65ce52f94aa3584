// lab-agent [PORT]: the far end of `lab exec`.
//
// In dom0 it talks to the host over the virtio-serial PORT, and relays for the guests. In a guest
// it talks to dom0 over a vchan. It opens no network socket, so it owes nothing to the product.
#include <csignal>
#include <cstdio>
#include <cstdlib>

#include "commands.hpp"
#include "guests.hpp"

namespace lab {
namespace {

void serve_dom0(const char* port) {
    const auto host = open_serial_port(port);
    Commands commands(*host);
    Guests guests(*host);
    host->send({0, 0, Kind::node_up, {}});
    for (host->flush(); !host->broken(); host->flush()) {
        Poller poller;
        host->watch(poller);
        commands.watch(poller);
        guests.watch(poller);
        poller.wait();
        for (const Frame& frame : host->receive(poller)) {
            frame.node == 0 ? commands.handle(frame) : guests.handle(frame);
        }
        commands.service(poller);
        guests.service(poller);
    }
}

// Returns when the link breaks, or when `xl restore` has made this a new domain without it.
void serve_domain(Link& host, Xenstore& store) {
    const std::string domain = store.read("domid");
    Commands commands(host);
    for (; !host.broken(); host.flush()) {
        Poller poller;
        host.watch(poller);
        commands.watch(poller);
        store.watch(poller);
        poller.wait();
        if (store.changed(poller) && store.read("domid") != domain) return;
        for (const Frame& frame : host.receive(poller)) commands.handle(frame);
        commands.service(poller);
    }
}

[[noreturn]] void serve_guest() {
    Xenstore store;
    store.subscribe("domid");
    // Old links stay open: closing an event channel from before a restore hits a BUG() in Linux.
    std::vector<std::unique_ptr<Link>> links;
    while (true) serve_domain(*links.emplace_back(offer_vchan(offer_path)), store);
}

// Commands get the same surroundings whichever init started the agent.
void prepare_surroundings() {
    clearenv();
    // Debian's own xl is a shell script that looks for this folder, slowly.
    setenv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/lib/xen-4.17/bin:/usr/sbin:/usr/bin", 1);
    setenv("HOME", "/root", 1);
    setenv("LANG", "C.UTF-8", 1);
    require(chdir("/root") == 0, "chdir");
    std::signal(SIGPIPE, SIG_IGN);
}

}  // namespace
}  // namespace lab

int main(int argc, char** argv) try {
    lab::prepare_surroundings();
    argc > 1 ? lab::serve_dom0(argv[1]) : lab::serve_guest();
    return EXIT_SUCCESS;
} catch (const std::exception& failure) {
    std::fprintf(stderr, "lab-agent: %s\n", failure.what());
    return EXIT_FAILURE;
}
