/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * As much of the kernel's interface as the fuzzed files use, for one thread. It is included before
 * each of them. When the module starts to use another function there, add it here, or to the part
 * that it belongs to: files.h, network.h, sockets.h or xen.h.
 */
#ifndef FUZZ_KERNEL_H
#define FUZZ_KERNEL_H

#include <errno.h>
#include <limits.h>
#include <linux/ioctl.h>
#include <linux/types.h>
#include <stdbool.h>
#include <string.h>
#include <sys/types.h>

#include "fuzz.h"

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s32 s32;
typedef __s64 s64;
typedef unsigned int gfp_t;

/* ---- The language ---- */

#define KERNEL_VERSION(major, minor, patch) ((major) << 16 | (minor) << 8 | (patch))
#define LINUX_VERSION_CODE KERNEL_VERSION(6, 1, 0)
#define KBUILD_MODNAME "xen_circuit"
#define THIS_MODULE NULL
#define __module_get(module) ((void)0)
#define module_put(module) ((void)0)
#define module_param(name, type, mode)
#define MODULE_PARM_DESC(name, text)
#define IS_ENABLED(option) 1
#define WARN_ON_ONCE(condition) (FUZZ_CHECK(!(condition)), false)

#define __rcu
#define __user
#define __force
#define __maybe_unused __attribute__((unused))
#define fallthrough __attribute__((fallthrough))
#define __aligned(bytes) __attribute__((aligned(bytes)))
#define likely(x) (x)
#define unlikely(x) (x)
#define U8_MAX UINT8_MAX
#define U16_MAX UINT16_MAX
#define U32_MAX UINT32_MAX
#define S32_MAX INT32_MAX
#define BITS_PER_BYTE 8
#define BIT(n) (1UL << (n))
#define BIT_ULL BIT
#define GENMASK_ULL(high, low) (~0UL >> (63 - (high)) & ~0UL << (low))
#define roundup ALIGN
#define ALIGN(x, to) (((x) + (to)-1) / (to) * (to))
#define DIV_ROUND_UP(x, by) (((x) + (by)-1) / (by))
#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define container_of(pointer, type, member) ((type*)((char*)(pointer)-offsetof(type, member)))
#define struct_size(pointer, member, count) \
    (sizeof(*(pointer)) + (count) * sizeof((pointer)->member[0]))
/* Each argument is evaluated once, since it may be in shared memory. */
#define choose(a, op, b)                                      \
    ({                                                        \
        const __auto_type both = (struct {                    \
            typeof(a) first;                                  \
            typeof(b) second;                                 \
        }){a, b};                                             \
        both.first op both.second ? both.first : both.second; \
    })
#define min(a, b) choose(a, <, b)
#define max(a, b) choose(a, >, b)
#define min_t(type, a, b) min((type)(a), (type)(b))
#define max_t(type, a, b) max((type)(a), (type)(b))
#define clamp(value, least, most) min(max(value, least), most)
#define clamp_t(type, value, least, most) min_t(type, max_t(type, value, least), most)
#define min_not_zero(a, b) (!(a) ? (b) : !(b) ? (a) : min(a, b))
#define xchg(pointer, value)                \
    ({                                      \
        const __auto_type old = *(pointer); \
        *(pointer) = (value);               \
        old;                                \
    })
#define cmpxchg(pointer, from, to) xchg(pointer, *(pointer) == (from) ? (to) : *(pointer))
#define swap(a, b) ((b) = xchg(&(a), b))
#define rounddown_pow_of_two(n) (1UL << (63 - __builtin_clzl(n)))
#define roundup_pow_of_two(n) rounddown_pow_of_two(2UL * (n)-1)
enum { ERESTARTSYS = 512, ENOIOCTLCMD = 515 };
#define ERR_PTR(error) ((void*)(long)(error))
#define PTR_ERR(pointer) ((long)(pointer))
#define IS_ERR(pointer) ((unsigned long)(pointer) >= -4095UL)
#define IS_ERR_OR_NULL(pointer) (!(pointer) || IS_ERR(pointer))
#define PTR_ERR_OR_ZERO(pointer)                   \
    ({                                             \
        const void* result = (pointer);            \
        IS_ERR(result) ? (int)PTR_ERR(result) : 0; \
    })

/* ---- Ordering and locks. With one thread, taking a held lock is a deadlock. ---- */

#define READ_ONCE(x) (x)
#define WRITE_ONCE(x, value) ((x) = (value))
#define smp_load_acquire(pointer) (*(pointer))
#define smp_store_release(pointer, value) (*(pointer) = (value))
#define barrier() ((void)0)
#define smp_rmb barrier
#define smp_wmb barrier
#define smp_mb barrier

/* Each load from shared memory is a moment at which the peer may have changed the word. */
void peer_meddles(const volatile void* word, size_t size);
#define __atomic_load_n(pointer, order) (peer_meddles(pointer, sizeof(*(pointer))), *(pointer))

/* Above zero under a spinlock, in an RCU section, and in a timer or a tasklet. */
extern unsigned int atomic_depth;
extern unsigned int mutexes_held;
#define might_sleep() FUZZ_CHECK(atomic_depth == 0)
#define local_bh_disable() ((void)atomic_depth++)
#define local_bh_enable() FUZZ_CHECK(atomic_depth-- > 0)
#define rcu_read_lock local_bh_disable
#define rcu_read_unlock local_bh_enable
#define synchronize_rcu might_sleep
#define synchronize_net might_sleep
#define rcu_preempt_depth() 0
#define rcu_dereference(pointer) (pointer)
#define rcu_dereference_protected(pointer, condition) (pointer)
#define rcu_assign_pointer WRITE_ONCE
#define rcu_access_pointer(pointer) (pointer)
#define rcu_replace_pointer(pointer, value, condition) xchg(&(pointer), value)
#define kfree_rcu(pointer, member) kfree(pointer)
struct rcu_head {
    char unused;
};

struct mutex {
    bool held;
};
#define DEFINE_MUTEX(name) struct mutex name
#define mutex_init(lock) ((lock)->held = false)
#define mutex_trylock(lock) (!xchg(&(lock)->held, true) && ++mutexes_held)
#define mutex_lock(lock) (might_sleep(), FUZZ_CHECK(mutex_trylock(lock)))
#define mutex_lock_interruptible(lock) (mutex_lock(lock), 0)
#define mutex_lock_killable mutex_lock_interruptible
#define mutex_unlock(lock) FUZZ_CHECK(xchg(&(lock)->held, false) && mutexes_held--)

typedef struct {
    bool taken;
} spinlock_t;
#define DEFINE_SPINLOCK(name) spinlock_t name
#define spin_lock_init(lock) ((lock)->taken = false)
#define spin_lock(lock) (local_bh_disable(), FUZZ_CHECK(!xchg(&(lock)->taken, true)))
#define spin_unlock(lock) (FUZZ_CHECK(xchg(&(lock)->taken, false)), local_bh_enable())
#define spin_lock_bh(lock) (local_bh_disable(), spin_lock(lock))
#define spin_unlock_bh(lock) (spin_unlock(lock), local_bh_enable())

typedef long atomic_t, atomic_long_t;
#define atomic_read(counter) (*(counter))
#define atomic_inc(counter) (++*(counter))
#define atomic_inc_return atomic_inc
#define atomic_set(counter, value) (*(counter) = (value))
#define atomic_dec(counter) (--*(counter))
#define atomic_add_unless(counter, more, most) (*(counter) != (most) && (*(counter) += (more), 1))
#define atomic_add atomic_long_add
#define atomic_sub atomic_long_sub
#define atomic_xchg xchg
#define atomic_long_read atomic_read
#define atomic_long_add(amount, counter) (*(counter) += (amount))
#define atomic_long_sub(amount, counter) (*(counter) -= (amount))

struct kref {
    int count;
};
#define kref_init(ref) ((ref)->count = 1)
#define kref_get(ref) FUZZ_CHECK((ref)->count++ > 0)
#define kref_get_unless_zero(ref) ((ref)->count && ++(ref)->count)
#define kref_put(ref, release) (--(ref)->count ? (void)0 : release(ref))

/* ---- Memory ---- */

#define PAGE_SIZE 4096UL
#define PAGE_SHIFT 12
#define offset_in_page(address) ((address) % PAGE_SIZE)
enum { GFP_ATOMIC = 0, GFP_NOWAIT = 0, GFP_KERNEL = 1, GFP_KERNEL_ACCOUNT = 1, __GFP_NOFAIL = 2 };
enum { __GFP_ZERO = 4, __GFP_NOWARN = 0, __GFP_NORETRY = 0, __GFP_RETRY_MAYFAIL = 0 };
/* If set, the allocation that counts it down to zero fails. */
extern unsigned int allocations_until_failure;
extern unsigned int live_allocations;
extern unsigned long ram_pages;
#define totalram_pages() ram_pages
bool allocation_fails(void);
void* kmalloc(size_t size, gfp_t gfp);
void kfree(const void* memory);
#define kzalloc(size, gfp) kmalloc(size, (gfp) | __GFP_ZERO)
#define kcalloc(count, size, gfp) kzalloc((count) * (size), gfp)
#define kvzalloc kzalloc
#define kvcalloc kcalloc
#define kvfree kfree

/* Each page is an allocation, so ASan sees its edges and its end. */
struct page {
    bool shared; /* Granted or mapped. */
    u8* bytes;
};
struct page* alloc_page(gfp_t gfp);
void __free_page(struct page* page);
#define page_address(page) ((void*)(page)->bytes)

#define get_user(to, pointer) ((to) = *(pointer), 0)
#define put_user(value, pointer) (*(pointer) = (value), 0)
#define copy_to_user(to, from, length) (memcpy(to, from, length), 0)

#define DECLARE_BITMAP(name, bits) unsigned long name[(bits) / 64]
#define test_bit(bit, map) ((map)[(bit) / 64] >> (bit) % 64 & 1)
#define __set_bit(bit, map) ((map)[(bit) / 64] |= BIT((bit) % 64))
#define __clear_bit(bit, map) ((map)[(bit) / 64] &= ~BIT((bit) % 64))
#define sync_set_bit __set_bit
#define sync_test_and_clear_bit(bit, map) (test_bit(bit, map) && (__clear_bit(bit, map), 1))
#define bitmap_zero(map, bits) memset(map, 0, (bits) / 8)
void bitmap_set(unsigned long* map, unsigned int first, unsigned int count);
void bitmap_and(unsigned long* to, const unsigned long* a, const unsigned long* b, size_t bits);
size_t find_next_bit(const unsigned long* map, size_t bits, size_t from);
#define for_each_set_bit(bit, map, bits) \
    for ((bit) = 0; ((bit) = find_next_bit(map, bits, bit)) < (bits); (bit)++)

struct kvec {
    void* iov_base;
    size_t iov_len;
};
struct iov_iter {
    u8* at;
    size_t left;
    size_t unmapped; /* Bytes at the end, at which a copy faults. */
};
#define iov_iter_count(iterator) ((iterator)->left)
size_t iov_iter_advance(struct iov_iter* iterator, size_t length);
#define iov_iter_kvec(iterator, direction, vector, count, length) \
    (*(iterator) = (struct iov_iter){(vector)->iov_base, length})
size_t copy_from_iter(void* to, size_t length, struct iov_iter* from);
size_t copy_to_iter(const void* from, size_t length, struct iov_iter* to);
#define _copy_from_iter copy_from_iter
#define _copy_to_iter copy_to_iter

/* ---- Lists and tables ---- */

struct list_head {
    struct list_head *next, *prev;
};
#define LIST_HEAD_INIT(name) \
    { &(name), &(name) }
#define LIST_HEAD(name) struct list_head name = LIST_HEAD_INIT(name)
#define INIT_LIST_HEAD(head) ((head)->next = (head)->prev = (head))
void list_add(struct list_head* node, struct list_head* after);
void list_del(struct list_head* node);
void list_splice(struct list_head* list, struct list_head* after);
#define list_entry container_of
#define list_del_init(node) (list_del(node), INIT_LIST_HEAD(node))
#define list_add_tail(node, head) list_add(node, (head)->prev)
#define list_move_tail(node, head) (list_del(node), list_add_tail(node, head))
#define list_empty(head) ((head)->next == (head))
#define list_first_entry(head, type, member) container_of((head)->next, type, member)
#define list_last_entry(head, type, member) container_of((head)->prev, type, member)
#define list_first_entry_or_null(head, type, member) \
    (list_empty(head) ? NULL : list_first_entry(head, type, member))
/* Ends with @item null, as the hash tables' loops do, and allows removing it. */
#define list_for_each_entry(item, head, member)                                        \
    for (const struct list_head *at_ = (head)->next, *next_ = at_->next;               \
         ((item) = at_ == (head) ? NULL : container_of(at_, typeof(*(item)), member)); \
         at_ = next_, next_ = at_->next)
#define list_for_each_entry_safe(item, spare, head, member) \
    list_for_each_entry(item, ((void)&(spare), (head)), member)

/* A hash table has one bucket. */
#define hlist_node list_head
#define HLIST_HEAD LIST_HEAD
#define hlist_add_head list_add
#define hlist_del list_del
#define hlist_for_each_entry_safe list_for_each_entry_safe
#define DEFINE_HASHTABLE(name, bits) LIST_HEAD(name)
#define hash_add(table, node, key) ((void)(key), list_add(node, &(table)))
#define hash_hashed(node) ((node)->next != NULL)
#define hash_del(node) (hash_hashed(node) ? list_del(node) : (void)0)
#define hash_for_each_possible(table, item, member, key) list_for_each_entry(item, &(table), member)
#define hash_for_each_possible_safe(table, item, spare, member, key) \
    list_for_each_entry_safe(item, spare, &(table), member)
#define hash_for_each(table, bucket, item, member) \
    list_for_each_entry_safe(item, bucket, &(table), member)
#define hash_for_each_safe(table, bucket, spare, item, member) \
    hash_for_each(((void)&(spare), &(table))[0], bucket, item, member)
typedef int siphash_key_t;
#define siphash(bytes, length, key) 0
#define siphash_3u64(first, second, third, key) (((first) ^ (second) ^ (third)) << 32)
#define net_get_random_once(to, length) ((void)(to))

/* A small array, so that the limit on a link's circuits is within reach. */
struct xarray {
    struct xa_slot {
        unsigned long index;
        void* entry;
    } slots[12];
};
#define DEFINE_XARRAY(name) struct xarray name
#define xa_init(array) memset(array, 0, sizeof(struct xarray))
#define xa_init_flags(array, flags) xa_init(array)
#define xa_destroy xa_init
#define XA_LIMIT(least, most) (least)
void* xa_load(struct xarray* array, unsigned long index);
int xa_insert(struct xarray* array, unsigned long index, void* entry, gfp_t gfp);
int xa_alloc(struct xarray* array, u32* index, void* entry, u32 least, gfp_t gfp);
void xa_erase(struct xarray* array, unsigned long index);
#define xa_for_each(array, key, item)                          \
    for (size_t i_ = 0; i_ < ARRAY_SIZE((array)->slots); i_++) \
        if (((key) = (array)->slots[i_].index, (item) = (array)->slots[i_].entry))

/* ---- Time and deferred work, which move only when the target says so ---- */

#define HZ 250
extern unsigned long jiffies;
#define MSEC_PER_SEC 1000L
#define NSEC_PER_USEC 1000L
#define msecs_to_jiffies(ms) DIV_ROUND_UP((unsigned long)(ms), MSEC_PER_SEC / HZ)
#define jiffies_to_msecs(ticks) ((ticks) * (MSEC_PER_SEC / HZ))
u64 ktime_get_ns(void);
#define ktime_get_seconds() (jiffies / HZ)
#define time_before(a, b) ((long)((a) - (b)) < 0)
#define time_after(a, b) time_before(b, a)
#define time_after_eq(a, b) (!time_before(a, b))
#define time_in_range_open(a, from, until) (time_after_eq(a, from) && time_before(a, until))

struct timer_list {
    struct list_head node;
    unsigned long expires;
    void (*function)(struct timer_list* timer);
};
#define timer_setup(timer, callback, flags) (*(timer) = (struct timer_list){.function = (callback)})
void timer_reduce(struct timer_list* timer, unsigned long expires);
#define mod_timer(timer, expires) (del_timer_sync(timer), timer_reduce(timer, expires))
#define timer_pending(timer) hash_hashed(&(timer)->node)
#define del_timer_sync(timer) hash_del(&(timer)->node)

struct workqueue_struct;
struct work_struct {
    struct list_head node;
    void (*function)(struct work_struct* work);
};
struct delayed_work {
    struct work_struct work;
    struct timer_list timer;
};
struct tasklet_struct {
    struct work_struct work;
    void (*callback)(struct tasklet_struct* tasklet);
};
void tasklet_setup(struct tasklet_struct* tasklet, void (*callback)(struct tasklet_struct*));
#define tasklet_schedule(tasklet) queue_work(NULL, &(tasklet)->work)
#define tasklet_kill(tasklet) cancel_work_sync(&(tasklet)->work)
#define from_tasklet(item, tasklet, member) container_of(tasklet, typeof(*(item)), member)
#define DECLARE_WORK(name, callback) struct work_struct name = {.function = (callback)}
#define DECLARE_DELAYED_WORK(name, callback) \
    struct delayed_work name = {.work.function = (callback)}
#define INIT_WORK(work, callback) (*(work) = (struct work_struct){.function = (callback)})
bool queue_work(struct workqueue_struct* queue, struct work_struct* work);
void queue_delayed_work(struct workqueue_struct* queue, struct delayed_work* work,
                        unsigned long delay);
#define mod_delayed_work(queue, delayed, delay) \
    (del_timer_sync(&(delayed)->timer), queue_delayed_work(queue, delayed, delay))
void flush_work(struct work_struct* work);
#define cancel_work_sync(work) hash_del(&(work)->node)
#define cancel_delayed_work_sync(delayed) \
    (del_timer_sync(&(delayed)->timer), cancel_work_sync(&(delayed)->work))

/* Returns false if there was none. */
bool kernel_run_one_work(void);
void kernel_run_all_work(void);
void kernel_pass_time(unsigned long ticks);

/* ---- Programs. While one sleeps, the rest of the world goes on with the input. ---- */

extern struct task_struct {
    unsigned int flags;
    bool signalled;
} * current;
enum { PF_EXITING = 4 };
#define MAX_SCHEDULE_TIMEOUT LONG_MAX
#define signal_pending(task) ((task)->signalled)
#define need_resched() false
#define single_task_running() true
/* Counts toward a limit, since a call that comes here without end never returns. */
void cond_resched(void);
/* Ends with any wake-up at all, when the time is over, or else with a signal. */
long schedule_timeout(long timeout);
#define schedule_timeout_interruptible schedule_timeout
#define msleep(ms) (might_sleep(), kernel_pass_time(msecs_to_jiffies(ms)))
#define msleep_interruptible(ms) (schedule_timeout(msecs_to_jiffies(ms)), signal_pending(current))

typedef struct {
    int sleepers;
} wait_queue_head_t;
extern unsigned long wake_ups;
#define DEFINE_WAIT(name) int name
#define DEFINE_WAIT_FUNC(name, function) DEFINE_WAIT(name)
#define add_wait_queue(queue, entry) ((void)(entry), (queue)->sleepers++)
#define remove_wait_queue(queue, entry) FUZZ_CHECK((queue)->sleepers-- > 0)
#define prepare_to_wait_exclusive(queue, entry, state) add_wait_queue(queue, entry)
#define finish_wait remove_wait_queue
#define wait_woken(entry, state, timeout) schedule_timeout(timeout)
#define wake_up_interruptible_sync_poll(queue, events) (wake_ups += (queue)->sleepers)

struct completion {
    bool done;
};
#define init_completion(completion) ((completion)->done = false)
#define complete(completion) ((completion)->done = true, wake_ups++)
long wait_for_completion_killable_timeout(struct completion* completion, long timeout);

/* ---- The rest ---- */

/* A counter, so that the input can guess a cookie. */
extern u64 last_random;
#define get_random_u64() (++last_random)
#define get_random_u32() ((u32)get_random_u64())

/* Formats the text, so that ASan sees the arguments, and drops it. */
int print_nowhere(const char* format, ...);
#define pr_err print_nowhere
#define pr_err_ratelimited print_nowhere
#define pr_warn_ratelimited print_nowhere
#define pr_notice_ratelimited print_nowhere

#include "files.h"
#include "network.h"
#include "sockets.h"
#include "xen.h"

#endif /* FUZZ_KERNEL_H */
