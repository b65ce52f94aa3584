"""Every case. Each states what Linux's own stack does, and passes there."""
from harness.case import runs_in
from harness.relay import DIFFERENCES

from . import (io_uring, tcp_close, tcp_connect, tcp_listen, tcp_options, tcp_readiness,
               tcp_receive, tcp_send, tcp_sharing, tcp_signals, tcp_timers, tcp_urgent, udp_address,
               udp_errors, udp_messages, udp_options)

# io_uring is last: a closed ring interrupts some later call of its process, as a signal would.
TOPICS = (tcp_connect, tcp_listen, tcp_send, tcp_receive, tcp_close, tcp_urgent, tcp_options,
          tcp_readiness, tcp_signals, tcp_sharing, tcp_timers, udp_address, udp_messages,
          udp_options, udp_errors, io_uring)
RUNS = {run.name: run for topic in TOPICS for run in runs_in(topic)}

assert DIFFERENCES.keys() <= RUNS.keys(), "a difference names no case"
