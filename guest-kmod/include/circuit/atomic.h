/* SPDX-License-Identifier: MIT */
/*
 * Access to memory that another domain shares, spelled once for the kernel and once for user space.
 * The kernel's virt_ barriers stay real barriers in a kernel that was built for one CPU.
 */
#ifndef CIRCUIT_ATOMIC_H
#define CIRCUIT_ATOMIC_H

#ifdef __KERNEL__

#include <linux/atomic.h>
#include <linux/string.h>
#include <asm/sync_bitops.h>

#define circuit_load(p) virt_load_acquire(p)
#define circuit_store(p, value) virt_store_release(p, value)
#define circuit_exchange(p, value) xchg(p, value)
#define circuit_set_bit(p, bit) sync_set_bit(bit, (unsigned long *)(p))
#define circuit_fence() virt_mb()

#else

#include <stdbool.h>
#include <string.h>

#define circuit_load(p) __atomic_load_n(p, __ATOMIC_ACQUIRE)
#define circuit_store(p, value) __atomic_store_n(p, value, __ATOMIC_RELEASE)
#define circuit_exchange(p, value) __atomic_exchange_n(p, value, __ATOMIC_SEQ_CST)
#define circuit_set_bit(p, bit) ((void)__atomic_fetch_or(p, 1ULL << (bit), __ATOMIC_SEQ_CST))
#define circuit_fence() __atomic_thread_fence(__ATOMIC_SEQ_CST)

#endif

#endif /* CIRCUIT_ATOMIC_H */
