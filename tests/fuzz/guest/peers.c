// SPDX-License-Identifier: GPL-2.0-or-later
// Plays every peer toward the module: as the protocol asks, or with whatever the input makes up.
// Where the shared memory is, and how far a call has got, is read from the module's structures.
#include "link.h"
#include "world.h"

static unsigned int loads_until_meddling;
static u32 meddling;

void peer_plans_meddling(bool any) {
    loads_until_meddling = any ? fuzz_byte(input) : 0;
    meddling = any ? fuzz_near(input, 0) : 0;
}

void peer_meddles(const volatile void* word, size_t size) {
    if (size == sizeof(u32) && loads_until_meddling && !--loads_until_meddling) {
        *(u32*)word += meddling;
    }
}

static void ring_bell(struct link* link, u32 bell) {
    if (circuit_bells_ring(&link->our_bells, bell)) xen_send_event(link->channel.port);
}

// The link has a reference of its own to whatever this finds.
static struct circuit* find_circuit(struct link* link, u64 id) {
    struct circuit* circuit = link_get_circuit(link, id);
    if (circuit) circuit_put(circuit);
    return circuit;
}

// Any that is open, on any link.
static struct circuit* pick_open_circuit(void) {
    const u32 first = fuzz_byte(input);
    for (u32 place = first; place < first + LINK_IDS * CIRCUIT_IDS; place++) {
        struct link* link = link_find(1 + place / CIRCUIT_IDS % LINK_IDS);
        struct circuit* circuit = link ? find_circuit(link, 1 + place % CIRCUIT_IDS) : NULL;
        if (circuit && circuit->state == CIRCUIT_OPEN) return circuit;
    }
    return NULL;
}

// ---- Messages ----

static void say(struct link* link, union message_buffer* buffer, bool damaged) {
    const u32 length = buffer->message.header.length;
    if (damaged) fuzz_damage(input, buffer->bytes, length);
    circuit_buffer_put(&link->in.buffer, link->in.shared->written, buffer->bytes, length);
    link->in.shared->written += length;
    ring_bell(link, CIRCUIT_BELL_MESSAGES);
}

static void address_to(union circuit_message* message, u64 id, const struct circuit* circuit) {
    message->status.id = id;
    if (message->header.type == CIRCUIT_MSG_ACCEPT || message->header.type == CIRCUIT_MSG_REFUSE) {
        message->answer.cookie = circuit ? circuit->cookie : last_random;
        message->answer.bell = 1;
    } else if (message->header.type == CIRCUIT_MSG_OPEN) {
        message->open.bell = 1;
    }
}

static void set_pages(union circuit_message* message, u16 pages) {
    message->ring.pages = pages;
    if (message->header.type == CIRCUIT_MSG_RING_OFFER) {
        message->header.length += ALIGN(pages * sizeof(u32), 8);
    }
}

// Each of a resize's messages is answered by the type that follows it.
static void answer_resize(struct circuit* circuit, const struct circuit_msg_ring* heard) {
    const u16 type = heard->header.type;
    union message_buffer buffer = message_of_type(type + 1);

    if (type == CIRCUIT_MSG_RING_MAPPED && heard->declined) return;
    if ((type == CIRCUIT_MSG_RING_OFFER || type == CIRCUIT_MSG_RING_MAPPED) &&
        heard->writer != circuit->side) {
        circuit->rx.ring.shared->generation++;
    }
    buffer.message.ring.id = heard->id;
    buffer.message.ring.writer = heard->writer;
    buffer.message.ring.flags = heard->flags;
    if (type == CIRCUIT_MSG_RING_WANT) set_pages(&buffer.message, heard->pages);
    say(circuit->link, &buffer, false);
}

static bool answer_message(struct link* link) {
    union message_buffer buffer;
    const union circuit_message* message = &buffer.message;
    u32* consumed = &link->out.shared->consumed;
    const int length =
        message_load(&link->out.buffer, *consumed, link->out.position - *consumed, &buffer);
    if (length <= 0) return false;

    const u16 type = message->header.type;
    struct circuit* circuit = find_circuit(link, message->status.id);
    *consumed += length;
    if (circuit_wake_due(&link->out.shared->writer_wake, *consumed)) {
        ring_bell(link, CIRCUIT_BELL_MESSAGES);
    }
    if (circuit && type == CIRCUIT_MSG_CLOSE) {
        say(link, &buffer, false);
    } else if (circuit && circuit->state == CIRCUIT_OPEN && type >= CIRCUIT_MSG_RING_WANT &&
               type < CIRCUIT_MSG_RING_RELEASED) {
        answer_resize(circuit, &message->ring);
    }
    return true;
}

static bool answer_call(struct link* link) {
    // It may have done so already.
    if (link->in.shared->written != link->in.position) return false;
    for (u64 id = 1; id <= CIRCUIT_IDS; id++) {
        const struct circuit* circuit = find_circuit(link, id);
        const enum circuit_state state = circuit ? circuit->state : CIRCUIT_DONE;
        if (state != CIRCUIT_CALLING && state != CIRCUIT_ANSWERED) continue;
        union message_buffer buffer =
            message_of_type(state == CIRCUIT_CALLING ? CIRCUIT_MSG_ACCEPT : CIRCUIT_MSG_OPEN);
        address_to(&buffer.message, id, circuit);
        say(link, &buffer, false);
        return true;
    }
    return false;
}

bool peer_answers(u64 link_id) {
    struct link* link = link_find(link_id);
    return link && (answer_message(link) || answer_call(link));
}

void peer_speaks(void) {
    struct link* link = link_find(pick_id(LINK_IDS));
    if (!link) return;
    const u64 id = pick_id(CIRCUIT_IDS);
    const u8 choice = fuzz_byte(input);
    union message_buffer buffer = pick_message(CIRCUIT_MSG_ACCEPT, 10);
    union circuit_message* message = &buffer.message;

    address_to(message, id, find_circuit(link, id));
    if (message->header.type == CIRCUIT_MSG_REFUSE) {
        message->answer.error = choice;
    } else if (message->header.type == CIRCUIT_MSG_CLOSE) {
        message->status.error = choice & 1 ? choice / 2 : 0;
    } else if (message->header.type >= CIRCUIT_MSG_RING_WANT) {
        message->ring.writer = choice & 1;
        message->ring.declined = (choice & 6) == 6;
        message->ring.flags = choice & 0x40 ? CIRCUIT_RING_RECALL : 0;
        set_pages(message, BIT((choice >> 3) % 8) / 2);
    }
    say(link, &buffer, true);
}

// ---- Rings ----

static const struct circuit_buffer* buffer_in_use(const struct circuit_ring* ring) {
    const bool moved = ring->next.size && ring->shared->generation != ring->generation;
    return moved ? &ring->next : &ring->buffer;
}

// As much as there is room for.
static void hand_over(const struct circuit_ring* ring, u32 length) {
    const u32 unread = ring->shared->written - ring->shared->consumed;
    ring->shared->written += min(length, buffer_in_use(ring)->size - unread);
}

// A frame, which is as good as any bytes on a stream. Only a part of it may be handed over.
static void write_frame(const struct circuit_ring* ring) {
    const u8 choice = fuzz_byte(input);
    struct circuit_datagram header = {.length = choice & 1 ? fuzz_u16(input) : fuzz_byte(input),
                                      .kind = (choice & 6) == 6};
    header.error = header.kind ? fuzz_byte(input) : 0;
    header.peer = pick_endpoint();
    fuzz_damage(input, &header, sizeof(header));
    circuit_buffer_put(buffer_in_use(ring), ring->shared->written, &header, sizeof(header));
    hand_over(ring, CIRCUIT_FRAME_SIZE(header.length));
}

// Overwrites a position, a flag or a wake-up.
static void scribble(struct circuit_direction* direction) {
    u32* words[] = {
        &direction->written,        &direction->generation,        &direction->flags,
        (u32*)&direction->urgent,   &direction->consumed,          &direction->reader_wake.armed,
        &direction->reader_wake.at, &direction->writer_wake.armed, &direction->writer_wake.at};
    u32* word = words[fuzz_below(input, ARRAY_SIZE(words))];
    *word = fuzz_near(input, *word);
}

void peer_uses_rings(void) {
    struct circuit* circuit = pick_open_circuit();
    if (!circuit) return;
    const struct circuit_ring* in = &circuit->rx.ring;
    struct circuit_direction* out = circuit->tx.ring.shared;

    switch (fuzz_below(input, 10)) {
        case 0:
            in->shared->flags |= pick(CIRCUIT_STREAM_FINISHED, CIRCUIT_STREAM_RESET);
            break;
        case 1:
            in->shared->generation++;
            break;
        case 2:
        case 3:
            out->consumed = out->written;
            break;
        case 4:
            scribble(fuzz_below(input, 2) ? in->shared : out);
            break;
        case 5:
            in->shared->urgent = ((in->shared->urgent >> 32) + 1) << 32 |
                                 (u32)(in->shared->written + pick(0, 0, 1, -1, 5000));
            hand_over(in, fuzz_below(input, 4));
            break;
        case 6:
            hand_over(in, BIT(fuzz_below(input, 20)));
            break;
        default:
            write_frame(in);
    }
    ring_bell(circuit->link, circuit->bell);
}

void peer_abuses_link(void) {
    struct link* link = link_find(pick_id(LINK_IDS));
    if (!link) return;
    const evtchn_port_t port = link->channel.port;

    switch (fuzz_below(input, 3)) {
        case 0:
            scribble(fuzz_below(input, 2) ? link->in.shared : link->out.shared);
            ring_bell(link, CIRCUIT_BELL_MESSAGES);
            break;
        case 1:
            for (u32 bells = BIT(fuzz_below(input, 12)); bells > 0; bells--) ring_bell(link, bells);
            break;
        default:
            for (u32 events = fuzz_below(input, 32); events > 0; events--) {
                xen_send_event(port);
                kernel_run_all_work();
            }
    }
}
