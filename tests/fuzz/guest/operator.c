// SPDX-License-Identifier: GPL-2.0-or-later
// Plays the operator toward the module: as the protocol asks, or with whatever the input makes up.
#include "link.h"
#include "world.h"

// Of a vchan's first page, in words.
enum { DOWN_CONSUMED, DOWN_PRODUCED, UP_CONSUMED, UP_PRODUCED, FIRST_REF = 6 };
#define RING_PAGES 4
#define RING_SIZE (RING_PAGES * PAGE_SIZE)
// Of the links that it makes in good faith. The others go to guests.
#define PROXY_LINK 1

static u32* page;  // NULL while the control channel is closed.
static u8* ring_pages[2 * RING_PAGES];
static const struct circuit_buffer down = {.pages = ring_pages, .size = RING_SIZE};
static const struct circuit_buffer up = {.pages = ring_pages + RING_PAGES, .size = RING_SIZE};
static evtchn_port_t control_port;
static u64 last_circuit;

void operator_start(void) { last_circuit = 0; }

int operator_sees_key(const char* name, u32 value) {
    if (allocation_fails()) return -ENOMEM;
    if (!strcmp(name, "event-channel")) control_port = value;
    if (strcmp(name, "ring-ref")) return 0;
    page = (u32*)xen_granted_page(value);
    for (int i = 0; i < 2 * RING_PAGES; i++) ring_pages[i] = xen_granted_page(page[FIRST_REF + i]);
    return 0;
}

void operator_sees_no_keys(void) { page = NULL; }

static void say(union message_buffer* buffer, bool damaged) {
    const u32 length = buffer->message.header.length;
    if (!page) return;
    if (damaged) fuzz_damage(input, buffer->bytes, length);
    circuit_buffer_put(&down, page[DOWN_PRODUCED], buffer->bytes, length);
    page[DOWN_PRODUCED] += length;
    xen_send_event(control_port);
}

static void* add_item(union circuit_message* message, size_t size) {
    message->config.count++;
    message->header.length += size;
    return (u8*)message + message->header.length - size;
}

static void add_setting(union circuit_message* message, u8 kind, u8 bits, const u8* address) {
    struct circuit_setting* setting = add_item(message, sizeof(*setting));
    *setting = (struct circuit_setting){.kind = kind, .prefix_length = bits};
    memcpy(setting->address, address, sizeof(setting->address));
}

static void welcome(void) {
    static const u8 ipv4[16] = {[10] = 0xff, 0xff, [15] = 2}, ipv6[16] = {[15] = 2};
    union message_buffer buffer = message_of_type(CIRCUIT_MSG_WELCOME);
    buffer.message.hello.features = U32_MAX;
    say(&buffer, false);

    buffer = message_of_type(CIRCUIT_MSG_CONFIG);
    add_setting(&buffer.message, CIRCUIT_SETTING_ADDRESS, 128, ipv4);
    add_setting(&buffer.message, CIRCUIT_SETTING_VM_RANGE, 120, ipv4);
    add_setting(&buffer.message, CIRCUIT_SETTING_VM_RANGE, 120, ipv6);
    say(&buffer, false);
}

// With ROUTE or INTRODUCE, after making the link if need be.
static void put_through(u16 type, struct circuit_msg_setup setup) {
    const u8 choice = fuzz_byte(input);
    setup.link = setup.flags & CIRCUIT_SETUP_OUTSIDE ? PROXY_LINK : 1 + choice / 8 % LINK_IDS;
    setup.id = 1 + last_circuit++ % CIRCUIT_IDS;
    if (choice & 1) setup.flags |= CIRCUIT_SETUP_OWNER;

    union message_buffer buffer =
        message_of_type(choice & 2 ? CIRCUIT_MSG_LINK_ATTACH : CIRCUIT_MSG_LINK_CREATE);
    buffer.message.link.id = setup.link;
    buffer.message.link.peer_domain = setup.link == PROXY_LINK ? choice & 4 : setup.link;
    buffer.message.link.flags = setup.link == PROXY_LINK ? CIRCUIT_LINK_TO_PROXY : 0;
    if (!link_find(setup.link)) say(&buffer, false);

    setup.header = message_of_type(type).message.header;
    buffer.message.setup = setup;
    say(&buffer, false);
}

void operator_brings_caller(void) {
    struct circuit_msg_setup setup = {.protocol = pick(IPPROTO_TCP, IPPROTO_UDP)};
    setup.source = pick_endpoint();
    setup.destination = pick_endpoint();
    put_through(CIRCUIT_MSG_INTRODUCE, setup);
}

bool operator_answers(void) {
    union message_buffer buffer;
    union circuit_message* message = &buffer.message;
    if (!page) return false;
    const u32 pending = page[UP_PRODUCED] - page[UP_CONSUMED];
    const int length = message_load(&up, page[UP_CONSUMED], pending, &buffer);
    if (length <= 0) return false;

    page[UP_CONSUMED] += length;
    xen_send_event(control_port);
    if (message->header.type == CIRCUIT_MSG_HELLO) welcome();
    if (message->header.type == CIRCUIT_MSG_CONNECT) put_through(CIRCUIT_MSG_ROUTE, message->setup);
    if (message->header.type == CIRCUIT_MSG_CLAIM && message->claim.cookie) {
        message->header.type = CIRCUIT_MSG_CLAIMED;
        message->claim.error = fuzz_byte(input);
        say(&buffer, false);
    }
    return true;
}

void operator_speaks(void) {
    union message_buffer buffer = pick_message(CIRCUIT_MSG_WELCOME, 16);
    union circuit_message* message = &buffer.message;

    switch (message->header.type) {
        case CIRCUIT_MSG_WELCOME:
            message->hello.features = ~(u32)fuzz_byte(input);
            break;
        case CIRCUIT_MSG_CONFIG:
            for (u32 count = fuzz_below(input, 4); count > 0; count--) {
                const u8 kind = fuzz_below(input, 6), bits = fuzz_byte(input);
                add_setting(message, kind, bits, pick_endpoint().address);
            }
            break;
        case CIRCUIT_MSG_SHARES:
            for (u32 count = fuzz_below(input, 3); count > 0; count--) {
                struct circuit_shared_ports* ports = add_item(message, sizeof(*ports));
                ports->first = fuzz_byte(input);
                ports->last = fuzz_u16(input);
                ports->protocol = pick(IPPROTO_TCP, IPPROTO_UDP);
                ports->flags = fuzz_byte(input);
            }
            break;
        case CIRCUIT_MSG_ROUTE:
        case CIRCUIT_MSG_INTRODUCE:
            message->setup.id = pick_id(CIRCUIT_IDS);
            message->setup.link = pick_id(LINK_IDS);
            message->setup.cookie = last_random - fuzz_below(input, 4);
            message->setup.source = pick_endpoint();
            message->setup.destination = pick_endpoint();
            message->setup.protocol = pick(IPPROTO_TCP, IPPROTO_UDP);
            message->setup.flags = fuzz_byte(input);
            break;
        case CIRCUIT_MSG_LINK_CREATE:
        case CIRCUIT_MSG_LINK_ATTACH:
            message->link.id = pick_id(LINK_IDS);
            message->link.peer_domain = fuzz_below(input, 4);
            message->link.flags = fuzz_below(input, 2);
            break;
        case CIRCUIT_MSG_REJECT:
            message->status.id = last_random - fuzz_below(input, 4);
            message->status.error = fuzz_byte(input);
            break;
        default:
            message->status.id = pick_id(CIRCUIT_IDS);
    }
    say(&buffer, true);
}

void operator_scribbles(void) {
    if (!page) return;
    u32* word = page + fuzz_below(input, FIRST_REF);
    *word = fuzz_near(input, *word);
    xen_send_event(control_port);
}
