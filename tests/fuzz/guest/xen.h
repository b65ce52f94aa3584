/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The part of kernel.h that stands for Xen: grants, event channels and XenStore. */
#ifndef FUZZ_XEN_H
#define FUZZ_XEN_H

typedef u16 domid_t;
enum { DOMID_SELF = 0x7ff0 };
extern bool xen_is_pv;
#define xen_pv_domain() xen_is_pv
#define xen_feature(feature) true
#define HYPERVISOR_sched_op(yield, argument) xen_yield()
void xen_yield(void);

/* ---- Grants. The only reference that a peer has granted is zero. ---- */

#define XEN_PAGE_SIZE PAGE_SIZE
struct grant_entry_v1 {
    u64 unused;
};
extern unsigned int xen_grant_frames;
#define gnttab_max_grant_frames() xen_grant_frames
#define xen_page_to_gfn(page) (page)
int gnttab_grant_foreign_access(domid_t domain, struct page* page, int read_only);
bool gnttab_try_end_foreign_access(u32 ref);
void gnttab_end_foreign_access(u32 ref, struct page* page);

enum { GNTMAP_host_map, GNTMAP_application_map, GNTMAP_contains_pte, _GNTMAP_guest_avail0 };
enum { GNTST_okay, GNTST_general_error = -1 };
enum { GNTTABOP_map_grant_ref, GNTTABOP_unmap_grant_ref };
struct gnttab_map_grant_ref {
    unsigned long host_addr;
    u32 ref, handle;
    int status;
};
struct gnttab_unmap_grant_ref {
    u32 handle;
    int status;
};
#define gnttab_set_map_op(op, address, flags, reference, domain) \
    (*(op) = (struct gnttab_map_grant_ref){.host_addr = (address), .ref = (reference)})
#define gnttab_set_unmap_op(op, address, flags, mapping) \
    (*(op) = (struct gnttab_unmap_grant_ref){.handle = (mapping)})
int gnttab_alloc_pages(unsigned int count, struct page** pages);
void gnttab_free_pages(unsigned int count, struct page** pages);
/* @pages is null for a process's own entries. */
int gnttab_map_refs(struct gnttab_map_grant_ref* ops, void* unused, struct page** pages,
                    unsigned int count);
int gnttab_unmap_refs(struct gnttab_unmap_grant_ref* ops, void* unused, struct page** pages,
                      unsigned int count);
int HYPERVISOR_grant_table_op(int command, void* ops, unsigned int count);
#define arbitrary_virt_to_machine(entry) ((struct { unsigned long maddr; }){(unsigned long)(entry)})

/* ---- Events. The only port that a peer has offered is zero. An interrupt's number is its port. */

typedef u32 evtchn_port_t;
typedef enum { IRQ_HANDLED } irqreturn_t;
struct evtchn_request {
    domid_t dom, remote_dom;
    evtchn_port_t remote_port;
    union {
        evtchn_port_t port, local_port;
    };
};
#define evtchn_alloc_unbound evtchn_request
#define evtchn_bind_interdomain evtchn_request
#define HYPERVISOR_event_channel_op(command, request) xen_open_port(request)
int xen_open_port(struct evtchn_request* request);
int bind_evtchn_to_irqhandler_lateeoi(evtchn_port_t port, irqreturn_t (*handler)(int, void*),
                                      unsigned long flags, const char* name, void* context);
void unbind_from_irqhandler(int irq, void* context);
#define disable_irq(irq) might_sleep()
void xen_irq_lateeoi(int irq, unsigned int flags);
void notify_remote_via_evtchn(evtchn_port_t port);

/* ---- XenStore, which operator.c reads ---- */

int operator_sees_key(const char* name, u32 value);
void operator_sees_no_keys(void);
#define xenbus_printf(transaction, folder, name, format, value) operator_sees_key(name, value)
#define xenbus_rm(transaction, folder, name) operator_sees_no_keys()

#endif /* FUZZ_XEN_H */
