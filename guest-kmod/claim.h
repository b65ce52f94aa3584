/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Tells the operator which shared ports our sockets use, and asks before taking a contested one. */
#ifndef XEN_CIRCUIT_CLAIM_H
#define XEN_CIRCUIT_CLAIM_H

#include <circuit/abi.h>

struct claim;
struct sock;

/*
 * Before @sk binds to @local; this may wait for the operator. Returns NULL if no share could ever
 * lead there, or the error for bind(). If the bind then fails, the caller withdraws the claim.
 */
struct claim *claim_bind(const struct sock *sk, const struct circuit_endpoint *local);
void claim_withdraw(struct claim *claim);

/* These three work in any context but a hard interrupt. */
void claim_listening(const struct sock *sk);
void claim_not_listening(const struct sock *sk);
void claim_socket_gone(const struct sock *sk);

/* The operator hears how the port is used before any message that is sent after this. It sleeps. */
void claim_report_now(u8 protocol, u16 port);

/* In the dispatch workqueue. */
void claim_on_shares(const struct circuit_shared_ports *ports, unsigned int count);
void claim_on_claimed(const struct circuit_msg_claim *answer);

/* Once no socket can call us any more. */
void claim_exit(void);

#endif /* XEN_CIRCUIT_CLAIM_H */
