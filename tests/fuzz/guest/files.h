/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The part of kernel.h that stands for files: /proc, the module's device, and mappings of it. */
#ifndef FUZZ_FILES_H
#define FUZZ_FILES_H

struct inode {
    void* i_private;
    unsigned int i_uid;
    unsigned long i_ino;
};
struct address_space {
    struct inode* host;
    const void* a_ops;
};
struct file {
    struct inode inode;
    struct address_space* f_mapping;
    void* private_data;
};
#define file_inode(file) (&(file)->inode)
extern const int empty_aops;
#define address_space_init_once(mapping) ((void)0)
#define nonseekable_open(inode, file) 0

/* ---- /proc ---- */

struct proc_dir_entry;
struct seq_file {
    struct file* file;
    long long index;
};
struct seq_operations {
    void* (*start)(struct seq_file* file, loff_t* position);
    void* (*next)(struct seq_file* file, void* item, loff_t* position);
    void (*stop)(struct seq_file* file, void* item);
    int (*show)(struct seq_file* file, void* item);
};
enum { SEQ_SKIP = 1 };
struct proc_dir_entry* proc_add(struct seq_operations operations, void* data);
void proc_remove(struct proc_dir_entry* folder);
#define proc_mkdir(name, parent) proc_add((struct seq_operations){}, NULL)
#define proc_create_single(name, mode, parent, function) \
    proc_add((struct seq_operations){.show = (function)}, NULL)
#define proc_create_seq_data(name, mode, parent, operations, data) proc_add(*(operations), data)
#define pde_data(inode) ((inode)->i_private)
#define seq_list_start_head(head, position) (head)
#define seq_list_next(item, head, position) \
    (((struct list_head*)(item))->next == (head) ? NULL : ((struct list_head*)(item))->next)
#define seq_printf(file, ...) print_nowhere(__VA_ARGS__)
#define seq_puts(file, text) print_nowhere("%s", text)
#define from_kuid_munged(users, id) (id)

/* ---- Mappings ---- */

typedef unsigned long pte_t;
typedef enum { VM_FAULT_NOPAGE, VM_FAULT_SIGBUS, VM_FAULT_OOM } vm_fault_t;
enum { VM_SHARED = 1, VM_WRITE = 2, VM_EXEC = 4 };
enum { VM_PFNMAP = 8, VM_IO = 8, VM_DONTCOPY = 8, VM_DONTEXPAND = 8, VM_DONTDUMP = 8 };
struct vm_area_struct {
    unsigned long vm_start, vm_end, vm_pgoff, vm_flags;
    void *vm_mm, *vm_private_data;
    const struct vm_operations_struct* vm_ops;
};
struct vm_fault {
    struct vm_area_struct* vma;
    unsigned long pgoff, address;
};
struct vm_operations_struct {
    void (*open)(struct vm_area_struct* vma);
    void (*close)(struct vm_area_struct* vma);
    vm_fault_t (*fault)(struct vm_fault* fault);
    int (*may_split)(struct vm_area_struct* vma, unsigned long address);
    int (*mremap)(struct vm_area_struct* vma);
    int (*mprotect)(struct vm_area_struct* vma, unsigned long start, unsigned long end,
                    unsigned long flags);
};
#define vma_pages(vma) (((vma)->vm_end - (vma)->vm_start) / PAGE_SIZE)
#define userfaultfd_armed(vma) false
#define page_to_pfn page_address
/* The process then reads the page. */
#define vmf_insert_pfn(vma, address, bytes) ((void)*(volatile u8*)(bytes), VM_FAULT_NOPAGE)
#define unmap_mapping_range(mapping, start, length, private_too) might_sleep()
int apply_to_page_range(void* mm, unsigned long start, unsigned long length,
                        int (*visit)(pte_t* entry, unsigned long address, void* context),
                        void* context);

struct mmu_notifier_range;
struct mmu_interval_notifier {
    bool inserted;
};
struct mmu_interval_notifier_ops {
    bool (*invalidate)(struct mmu_interval_notifier* notifier,
                       const struct mmu_notifier_range* range, unsigned long sequence);
};
#define mmu_interval_notifier_insert_locked(notifier, mm, start, length, operations) \
    ((void)(operations), FUZZ_CHECK(!xchg(&(notifier)->inserted, true)), 0)
#define mmu_interval_notifier_remove(notifier) FUZZ_CHECK(xchg(&(notifier)->inserted, false))
#define mmu_interval_read_begin(notifier) might_sleep()
#define mmu_notifier_range_blockable(range) true

/* ---- The device ---- */

struct file_operations {
    void *owner, *compat_ioctl;
    int (*open)(struct inode* inode, struct file* file);
    int (*release)(struct inode* inode, struct file* file);
    int (*mmap)(struct file* file, struct vm_area_struct* vma);
    long (*unlocked_ioctl)(struct file* file, unsigned int command, unsigned long argument);
};
#define compat_ptr_ioctl NULL
enum { MISC_DYNAMIC_MINOR };
struct miscdevice {
    int minor, mode;
    const char* name;
    const struct file_operations* fops;
};
extern const struct file_operations* device_operations;
#define misc_register(device) (device_operations = (device)->fops, 0)
#define misc_deregister(device) (device_operations = NULL)

#endif /* FUZZ_FILES_H */
