/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What surrounds the module in its fuzz target. */
#ifndef FUZZ_WORLD_H
#define FUZZ_WORLD_H

#include "circuit.h"

/* Ids start at 1, and there are so few that two messages often mean the same. */
#define LINK_IDS 3
#define CIRCUIT_IDS 6

/* world.c */
extern struct fuzz_input* input;
/* Someone does one thing. Returns false if the input is used up. */
bool world_take_turn(void);
/* One of a few, likewise. */
struct circuit_endpoint pick_endpoint(void);
#define pick_id(count) (1 + fuzz_below(input, count))
#define pick(...) ((const int[]){__VA_ARGS__})[fuzz_below(input, sizeof((int[]){__VA_ARGS__}) / 4)]
union message_buffer message_of_type(u16 type);
/* Mostly of one of the usual types, but any can come by either way. */
union message_buffer pick_message(u16 usual_first, u16 usual_count);

/* The stand-ins for the kernel */
void kernel_run_program(void (*program)(void));
void files_read_proc(u32 choice);
void network_transmit(struct sk_buff* skb);
void sockets_deliver(u16 port);
extern bool peers_keep_pages;
extern unsigned int xen_live_mappings;
u8* xen_granted_page(u32 ref);
void xen_send_event(evtchn_port_t port);

/* Each "answer" does the next thing that the protocol asks for, and returns false if there is none.
 */
void operator_start(void);
bool operator_answers(void);
void operator_brings_caller(void);
void operator_speaks(void);
void operator_scribbles(void);

bool peer_answers(u64 link_id);
void peer_speaks(void);
void peer_uses_rings(void);
void peer_abuses_link(void);
/* Has one of the module's next loads from shared memory find the word changed, or none. */
void peer_plans_meddling(bool any);

void programs_act(void);
void programs_exit(void);

#endif /* FUZZ_WORLD_H */
