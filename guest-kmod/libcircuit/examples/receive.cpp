// SPDX-License-Identifier: MIT
// circuit-receive PORT: takes one TCP connection, and writes it out straight from the ring.
#include <netinet/in.h>
#include <unistd.h>

#include <iostream>
#include <string>
#include <vector>

#include <circuit/circuit.hpp>

namespace {

template <typename Result>
Result checked(Result result, const char* call) {
    if (result < 0) throw std::system_error(errno, std::generic_category(), call);
    return result;
}

int accept_one(int port) {
    const int listener = checked(socket(AF_INET6, SOCK_STREAM, 0), "socket");
    const int on = 1;
    sockaddr_in6 address{};
    address.sin6_family = AF_INET6;
    address.sin6_port = htons(port);
    checked(setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)), "setsockopt");
    checked(bind(listener, reinterpret_cast<sockaddr*>(&address), sizeof(address)), "bind");
    checked(listen(listener, 1), "listen");
    return checked(accept(listener, nullptr, nullptr), "accept");
}

void write_out(std::span<const std::byte> bytes) {
    while (!bytes.empty()) {
        bytes = bytes.subspan(checked(write(STDOUT_FILENO, bytes.data(), bytes.size()), "write"));
    }
}

void receive_in_place(circuit::Mapping& mapping) {
    for (auto input = mapping.peek(); !input.empty(); input = mapping.peek()) {
        write_out(input);
        mapping.consume(input.size());
    }
}

void receive_copies(int connection) {
    std::vector<std::byte> buffer(1 << 17);
    while (const auto count = checked(recv(connection, buffer.data(), buffer.size(), 0), "recv")) {
        write_out(std::span(buffer).first(count));
    }
}

}  // namespace

int main(int count, char** words) try {
    if (count != 2) {
        std::cerr << "usage: circuit-receive PORT\n";
        return 2;
    }
    const int connection = accept_one(std::stoi(words[1]));
    std::error_code why_not;
    if (auto mapping = circuit::Mapping::of(connection, why_not)) {
        receive_in_place(*mapping);
    } else {
        std::cerr << "circuit-receive: using ordinary calls: " << why_not.message() << '\n';
        receive_copies(connection);
    }
    return 0;
} catch (const std::exception& error) {
    std::cerr << "circuit-receive: " << error.what() << '\n';
    return 1;
}
