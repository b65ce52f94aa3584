/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A UDP answer returns by circuit if its question came by one, even where a vif has the route. By
 * the vif it would come from another address, and pass by the proxy that the client is talking to.
 */
#ifndef XEN_CIRCUIT_REPLY_H
#define XEN_CIRCUIT_REPLY_H

#include <linux/netfilter.h>

/* Netfilter hooks: the last for what comes in, and the first for what goes out. */
nf_hookfn reply_note_question;
nf_hookfn reply_steer_answer;

#endif /* XEN_CIRCUIT_REPLY_H */
