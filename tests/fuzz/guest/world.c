// SPDX-License-Identifier: GPL-2.0-or-later
// Loads the module as main.c does, lets its programs, the operator and its peers take turns, and
// checks that unloading leaves nothing.
#include "world.h"

#include "area.h"
#include "claim.h"
#include "config.h"
#include "control.h"
#include "filter.h"
#include "hook.h"
#include "link.h"
#include "loopback.h"
#include "main.h"
#include "netdev.h"
#include "proc.h"
#include "setup.h"
#include "stats.h"
#include "view.h"

// Enough for a call to open and for both its rings to grow.
#define ROUNDS_OF_ANSWERS 16

struct workqueue_struct *dispatch_workqueue, *service_workqueue;
bool param_loopback_circuits;
unsigned int param_ring_kib = 256;

struct fuzz_input* input;

int loopback_connect(const struct circuit_msg_setup* connect) { return -ENOBUFS; }
unsigned int reserve_grants(void) { return 4096; }
bool firewall_allows_bypass(bool ipv4) { return fuzz_below(input, 8) != 7; }

struct circuit_endpoint pick_endpoint(void) {
    const u8 choice = fuzz_byte(input);
    struct circuit_endpoint endpoint = {.address[15] = 2 - (choice & 1), .port = 53 + (choice & 2)};
    if (!(choice & 4)) endpoint.address[10] = endpoint.address[11] = 0xff;
    if (choice & 8) endpoint.address[14] = 1;  // Outside the VMs' usual range.
    return endpoint;
}

union message_buffer message_of_type(u16 type) {
    union message_buffer buffer = {.bytes = {}};
    buffer.message.header.type = type;
    buffer.message.header.length = circuit_message_least_length(type) ?: 8;
    return buffer;
}

union message_buffer pick_message(u16 usual_first, u16 usual_count) {
    const u8 choice = fuzz_byte(input);
    return message_of_type(choice < 0xf8 ? usual_first + choice % usual_count : fuzz_byte(input));
}

static void let_everyone_answer(void) {
    bool any = true;
    for (int round = 0; any && round < ROUNDS_OF_ANSWERS; round++) {
        kernel_run_all_work();
        any = operator_answers();
        for (u64 id = 1; id <= LINK_IDS; id++) {
            kernel_run_all_work();
            any |= peer_answers(id);
        }
    }
}

static void change_circumstances(void) {
    switch (fuzz_below(input, 4)) {
        case 0:
            allocations_until_failure = fuzz_below(input, 16);
            break;
        case 1:
            peers_keep_pages = !peers_keep_pages;
            break;
        default:
            peer_plans_meddling(true);
    }
}

bool world_take_turn(void) {
    if (!input->left) return false;
    const u8 choice = fuzz_byte(input);
    const u32 way = choice % 16;

    if (way < 6) {
        kernel_run_program(programs_act);
    } else if (way < 9) {
        peer_uses_rings();
    } else if (way == 9) {
        peer_speaks();
    } else if (way == 10) {
        operator_speaks();
    } else if (way == 11) {
        operator_brings_caller();
    } else if (way == 12) {
        kernel_pass_time(BIT(fuzz_below(input, 22)));
    } else if (way == 13) {
        change_circumstances();
    } else if (way == 14) {
        (fuzz_below(input, 4) ? peer_abuses_link : operator_scribbles)();
    }
    // What is left over meets the next turn half done.
    if (choice & 0x10) kernel_pass_time(1);
    if (choice < 0xa0) let_everyone_answer();
    if (choice < 0xc0) kernel_run_all_work();
    if (choice >= 0xe0) kernel_run_one_work();
    return true;
}

static void load(void) {
    const u8 machine = fuzz_byte(input);
    jiffies = -3UL * HZ;
    last_random = 0;
    ram_pages = machine % 4 == 3 ? 64 : 131072;
    xen_grant_frames = machine % 16 >= 12 ? 1 : 64;
    xen_is_pv = machine & 0x10;
    operator_start();
    FUZZ_CHECK(!proc_init() && !netdev_init() && !filter_init() && !view_init() && !hook_init());
    control_start();
}

static void unload(void) {
    kernel_run_program(programs_exit);
    kernel_run_all_work();
    view_exit();
    filter_exit();
    control_stop();
    claim_on_shares(NULL, 0);
    claim_exit();
    netdev_stop();
    for (int rounds = 0; rounds == 0 || stat_read(circuits); rounds++) {
        FUZZ_CHECK(rounds < 4);
        setup_fail_calls();
        link_drop_all();
        kernel_run_all_work();
    }
    // Once the peers let go, their pages come back without the help of area_exit().
    allocations_until_failure = peers_keep_pages = 0;
    peer_plans_meddling(false);
    kernel_pass_time(60 * HZ);
    kernel_run_all_work();
    FUZZ_CHECK(stat_read(granted_pages) == 0 && stat_read(mapped_pages) == 0);
    area_exit();
    netdev_exit();
    proc_exit();
    config_exit();
}

void fuzz_module(struct fuzz_input* bytes) {
    input = bytes;
    load();
    while (world_take_turn()) continue;
    unload();
    FUZZ_CHECK(live_allocations == 0 && xen_live_mappings == 0 && mutexes_held == 0);
    FUZZ_CHECK(stat_read(links) == 0 && stat_read(event_channels) == 0);
    FUZZ_CHECK(stat_read(send_queue_bytes) == 0 && stat_read(receive_queue_bytes) == 0);
}
