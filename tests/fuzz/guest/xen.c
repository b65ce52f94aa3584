// SPDX-License-Identifier: GPL-2.0-or-later
#include "world.h"

#define GRANTS 4096

bool xen_is_pv, peers_keep_pages;
unsigned int xen_grant_frames, xen_live_mappings;

static struct page* grants[GRANTS];
static u32 last_grant;

static struct port {
    irqreturn_t (*handler)(int irq, void* context);
    void* context;
    bool masked, pending;
} ports[8];

void xen_yield(void) {
    might_sleep();
    world_take_turn();
}

int gnttab_grant_foreign_access(domid_t domain, struct page* page, int read_only) {
    for (int tries = allocation_fails() ? 0 : GRANTS; tries > 0; tries--) {
        last_grant = (last_grant + 1) % GRANTS;
        if (grants[last_grant]) continue;
        grants[last_grant] = page;
        page->shared = true;
        return last_grant;
    }
    return -ENOSPC;
}

u8* xen_granted_page(u32 ref) { return grants[ref]->bytes; }

static void end_grant(u32 ref) {
    FUZZ_CHECK(ref < GRANTS && grants[ref]);
    xchg(&grants[ref], NULL)->shared = false;
}

bool gnttab_try_end_foreign_access(u32 ref) {
    if (!peers_keep_pages) end_grant(ref);
    return !peers_keep_pages;
}

void gnttab_end_foreign_access(u32 ref, struct page* page) {
    end_grant(ref);
    __free_page(page);
}

int gnttab_alloc_pages(unsigned int count, struct page** pages) {
    if (allocation_fails()) return -ENOMEM;
    while (count--) pages[count] = alloc_page(GFP_KERNEL | __GFP_ZERO | __GFP_NOFAIL);
    return 0;
}

void gnttab_free_pages(unsigned int count, struct page** pages) {
    while (count--) __free_page(pages[count]);
}

int gnttab_map_refs(struct gnttab_map_grant_ref* ops, void* unused, struct page** pages,
                    unsigned int count) {
    for (unsigned int i = 0; i < count; i++) {
        ops[i].status = ops[i].ref || allocation_fails() ? GNTST_general_error : GNTST_okay;
        if (ops[i].status != GNTST_okay) continue;
        ops[i].handle = ++xen_live_mappings;
        if (pages) pages[i]->shared = true;
    }
    return 0;
}

int gnttab_unmap_refs(struct gnttab_unmap_grant_ref* ops, void* unused, struct page** pages,
                      unsigned int count) {
    for (unsigned int i = 0; i < count; i++) {
        FUZZ_CHECK(ops[i].handle && xen_live_mappings--);
        FUZZ_CHECK(!pages || xchg(&pages[i]->shared, false));
    }
    return 0;
}

int HYPERVISOR_grant_table_op(int command, void* ops, unsigned int count) {
    return command == GNTTABOP_map_grant_ref ? gnttab_map_refs(ops, NULL, NULL, count)
                                             : gnttab_unmap_refs(ops, NULL, NULL, count);
}

int xen_open_port(struct evtchn_request* request) {
    if (request->remote_port) return -EINVAL;
    for (request->port = 0; request->port < ARRAY_SIZE(ports); request->port++) {
        if (!ports[request->port].handler) return 0;
    }
    return -ENOSPC;
}

int bind_evtchn_to_irqhandler_lateeoi(evtchn_port_t port, irqreturn_t (*handler)(int, void*),
                                      unsigned long flags, const char* name, void* context) {
    if (allocation_fails()) return -ENOMEM;
    ports[port] = (struct port){handler, context};
    return port;
}

void unbind_from_irqhandler(int irq, void* context) {
    FUZZ_CHECK(ports[irq].context == context);
    ports[irq] = (struct port){};
}

void xen_send_event(evtchn_port_t number) {
    struct port* port = &ports[number % ARRAY_SIZE(ports)];
    if (!port->handler) return;
    port->pending = xchg(&port->masked, true);
    if (!port->pending) port->handler(port - ports, port->context);
}

void xen_irq_lateeoi(int irq, unsigned int flags) {
    FUZZ_CHECK(xchg(&ports[irq].masked, false));
    if (ports[irq].pending) xen_send_event(irq);
}

void notify_remote_via_evtchn(evtchn_port_t port) { FUZZ_CHECK(ports[port].handler); }
