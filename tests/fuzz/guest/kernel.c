// SPDX-License-Identifier: GPL-2.0-or-later
#include <stdarg.h>

#include "world.h"

// Far more than the longest input can ask for. Beyond it, some work queues itself for ever.
#define WORK_LIMIT 100000

#define TURNS_PER_SLEEP 4
#define LONGEST_SLEEP (60 * HZ)

unsigned int atomic_depth, mutexes_held;
unsigned int allocations_until_failure, live_allocations;
unsigned long ram_pages;
unsigned long jiffies, wake_ups;
struct task_struct* current;
u64 last_random;

static LIST_HEAD(works);
static LIST_HEAD(timers);
static bool working;
static unsigned int reschedules;
static unsigned int mutexes_of_sleepers;

bool allocation_fails(void) { return allocations_until_failure && !--allocations_until_failure; }

void* kmalloc(size_t size, gfp_t gfp) {
    if (gfp & GFP_KERNEL) might_sleep();
    if (!(gfp & __GFP_NOFAIL) && allocation_fails()) return NULL;
    live_allocations++;
    return gfp & __GFP_ZERO ? calloc(1, size) : malloc(size);
}

void kfree(const void* memory) {
    live_allocations -= memory != NULL;
    free((void*)memory);
}

struct page* alloc_page(gfp_t gfp) {
    struct page* page = kzalloc(sizeof(*page), gfp);
    if (page) page->bytes = kmalloc(PAGE_SIZE, gfp | __GFP_NOFAIL);
    return page;
}

void __free_page(struct page* page) {
    FUZZ_CHECK(!page->shared);
    kfree(page->bytes);
    kfree(page);
}

void bitmap_set(unsigned long* map, unsigned int first, unsigned int count) {
    for (; count && first % 8; first++, count--) __set_bit(first, map);
    memset((u8*)map + first / 8, 0xff, count / 8);
    for (; count % 8; count--) __set_bit(first + count - 1, map);
}

void bitmap_and(unsigned long* to, const unsigned long* a, const unsigned long* b, size_t bits) {
    for (size_t i = 0; i < bits / 64; i++) to[i] = a[i] & b[i];
}

size_t find_next_bit(const unsigned long* map, size_t bits, size_t from) {
    while (from < bits && !test_bit(from, map)) from = map[from / 64] ? from + 1 : (from | 63) + 1;
    return from;
}

size_t iov_iter_advance(struct iov_iter* iterator, size_t length) {
    FUZZ_CHECK(length <= iterator->left);
    iterator->at += length;
    iterator->left -= length;
    return length;
}

static size_t copyable(const struct iov_iter* iterator, size_t length) {
    return min(length, iterator->left - min(iterator->left, iterator->unmapped));
}

size_t copy_from_iter(void* to, size_t length, struct iov_iter* from) {
    memcpy(to, from->at, copyable(from, length));
    return iov_iter_advance(from, copyable(from, length));
}

size_t copy_to_iter(const void* from, size_t length, struct iov_iter* to) {
    memcpy(to->at, from, copyable(to, length));
    return iov_iter_advance(to, copyable(to, length));
}

void list_add(struct list_head* node, struct list_head* after) {
    *node = (struct list_head){after->next, after};
    after->next->prev = node;
    after->next = node;
}

void list_del(struct list_head* node) {
    node->prev->next = node->next;
    node->next->prev = node->prev;
    *node = (struct list_head){};
}

void list_splice(struct list_head* list, struct list_head* after) {
    while (!list_empty(list)) {
        struct list_head* last = list->prev;
        list_del(last);
        list_add(last, after);
    }
}

void* xa_load(struct xarray* array, unsigned long index) {
    unsigned long key;
    void* entry;
    xa_for_each(array, key, entry) if (key == index) return entry;
    return NULL;
}

int xa_insert(struct xarray* array, unsigned long index, void* entry, gfp_t gfp) {
    if (xa_load(array, index)) return -EBUSY;
    for (size_t i = 0; i < ARRAY_SIZE(array->slots); i++) {
        if (array->slots[i].entry) continue;
        array->slots[i] = (struct xa_slot){index, entry};
        return 0;
    }
    return -ENOMEM;
}

int xa_alloc(struct xarray* array, u32* index, void* entry, u32 least, gfp_t gfp) {
    while (xa_load(array, least)) least++;
    *index = least;
    return xa_insert(array, least, entry, gfp);
}

void xa_erase(struct xarray* array, unsigned long index) {
    for (size_t i = 0; i < ARRAY_SIZE(array->slots); i++) {
        if (array->slots[i].index == index) array->slots[i].entry = NULL;
    }
}

void timer_reduce(struct timer_list* timer, unsigned long expires) {
    if (hash_hashed(&timer->node) && !time_before(expires, timer->expires)) return;
    timer->expires = expires;
    del_timer_sync(timer);
    list_add_tail(&timer->node, &timers);
}

bool queue_work(struct workqueue_struct* queue, struct work_struct* work) {
    if (hash_hashed(&work->node)) return false;
    list_add_tail(&work->node, &works);
    return true;
}

static void delay_over(struct timer_list* timer) {
    queue_work(NULL, &container_of(timer, struct delayed_work, timer)->work);
}

void queue_delayed_work(struct workqueue_struct* queue, struct delayed_work* work,
                        unsigned long delay) {
    work->timer.function = delay_over;
    if (!hash_hashed(&work->timer.node)) timer_reduce(&work->timer, jiffies + delay);
}

static void tasklet_run(struct work_struct* work) {
    struct tasklet_struct* tasklet = container_of(work, struct tasklet_struct, work);
    local_bh_disable();
    tasklet->callback(tasklet);
    local_bh_enable();
}

void tasklet_setup(struct tasklet_struct* tasklet, void (*callback)(struct tasklet_struct*)) {
    *tasklet = (struct tasklet_struct){.work.function = tasklet_run, .callback = callback};
}

bool kernel_run_one_work(void) {
    struct work_struct* work = list_first_entry_or_null(&works, struct work_struct, node);
    if (!work) return false;
    list_del(&work->node);
    const bool nested = xchg(&working, true);
    work->function(work);
    working = nested;
    might_sleep();
    return true;
}

void flush_work(struct work_struct* work) {
    for (int turns = 0; hash_hashed(&work->node); turns++) {
        FUZZ_CHECK(kernel_run_one_work() && turns < WORK_LIMIT);
    }
}

void kernel_run_all_work(void) {
    for (int turns = 0; kernel_run_one_work(); turns++) FUZZ_CHECK(turns < WORK_LIMIT);
}

void kernel_pass_time(unsigned long ticks) {
    struct timer_list* timer;
    jiffies += ticks;
    local_bh_disable();
    list_for_each_entry(timer, &timers, node) {
        if (time_before(jiffies, timer->expires)) continue;
        list_del(&timer->node);
        timer->function(timer);
    }
    local_bh_enable();
}

// Each look at the clock takes a while, so that polling ends.
u64 ktime_get_ns(void) {
    static u64 looks;
    return (jiffies_to_msecs(jiffies) * 1000 + 50 * ++looks) * NSEC_PER_USEC;
}

void cond_resched(void) {
    might_sleep();
    FUZZ_CHECK(++reschedules < WORK_LIMIT);
    if (!working && mutexes_held == mutexes_of_sleepers) kernel_run_one_work();
}

void kernel_run_program(void (*program)(void)) {
    struct task_struct task = {};
    struct task_struct* const sleeper = xchg(&current, &task);
    const unsigned int outer = xchg(&mutexes_of_sleepers, mutexes_held);
    reschedules = 0;
    program();
    might_sleep();
    FUZZ_CHECK(xchg(&mutexes_of_sleepers, outer) == mutexes_held);
    current = sleeper;
}

long schedule_timeout(long timeout) {
    const unsigned long began = jiffies, woken = wake_ups;
    might_sleep();
    for (int turns = 0; wake_ups == woken && jiffies - began < timeout; turns++) {
        if (turns < TURNS_PER_SLEEP && world_take_turn()) continue;
        current->signalled = turns < TURNS_PER_SLEEP || timeout > LONGEST_SLEEP;
        if (current->signalled) break;
        kernel_pass_time(timeout - (jiffies - began));
    }
    return timeout == MAX_SCHEDULE_TIMEOUT ? timeout : max(timeout - (long)(jiffies - began), 0L);
}

long wait_for_completion_killable_timeout(struct completion* completion, long timeout) {
    while (!completion->done && timeout && !current->signalled) timeout = schedule_timeout(timeout);
    return completion->done ? 1 : timeout ? -ERESTARTSYS : 0;
}

int print_nowhere(const char* format, ...) {
    char line[256];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof(line), format, arguments);
    va_end(arguments);
    return 0;
}
