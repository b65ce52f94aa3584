"""The cases that no relay can pass. They are left out on the proxy's path, and on no other."""

DIFFERENCES = {
    "tcp-connect/server-sees-the-callers-own-address-and-port":
        "The proxy calls from the host's address and a port of its own.",
    "tcp-send/small-buffers-bound-the-bytes-in-flight":
        "The proxy's socket takes bytes into a send buffer of its own.",
    "udp-address/receiver-sees-the-senders-own-address-and-port":
        "The proxy sends from the host's address and a port of its own.",
    "udp-address/answer-may-come-from-another-port":
        "Only replies are let in, and the guest has sent nothing to that port.",
}
