// SPDX-License-Identifier: GPL-2.0-or-later
#include "world.h"

const int empty_aops;
const struct file_operations* device_operations;

static struct proc_dir_entry {
    struct seq_operations operations;
    struct file file;
} proc_entries[8];
static size_t proc_count;

struct proc_dir_entry* proc_add(struct seq_operations operations, void* data) {
    FUZZ_CHECK(proc_count < ARRAY_SIZE(proc_entries));
    proc_entries[proc_count] = (struct proc_dir_entry){operations, {.inode.i_private = data}};
    return &proc_entries[proc_count++];
}

void proc_remove(struct proc_dir_entry* folder) { proc_count = 0; }

void files_read_proc(u32 choice) {
    struct proc_dir_entry* entry = &proc_entries[choice % proc_count];
    const struct seq_operations* operations = &entry->operations;
    struct seq_file file = {&entry->file};
    loff_t position = 0;

    if (operations->start) {
        void* item = operations->start(&file, &position);
        for (; item; item = operations->next(&file, item, &position)) operations->show(&file, item);
        operations->stop(&file, item);
    } else if (operations->show) {
        operations->show(&file, NULL);
    }
}

int apply_to_page_range(void* mm, unsigned long start, unsigned long length,
                        int (*visit)(pte_t* entry, unsigned long address, void* context),
                        void* context) {
    pte_t entry;
    if (allocation_fails()) return -ENOMEM;
    for (unsigned long done = 0; done < length; done += PAGE_SIZE) {
        visit(&entry, start + done, context);
    }
    return 0;
}
