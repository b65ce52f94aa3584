/* SPDX-License-Identifier: MIT */
/*
 * The bells of a link: they let all its circuits share one event channel, and spare the event
 * while the other side is still awake. Any number of threads may ring; one listens.
 */
#ifndef CIRCUIT_BELL_H
#define CIRCUIT_BELL_H

#include "abi.h"
#include "atomic.h"

/* The bells that one side hears. */
struct circuit_bells {
	struct circuit_bell_summary *summary;
	__u64 *words;
};

/* @bell is below CIRCUIT_BELLS. Returns true if the caller must send the event. */
static inline bool circuit_bells_ring(const struct circuit_bells *bells, __u32 bell)
{
	const __u32 word = bell / 64;

	circuit_set_bit(&bells->words[word], bell % 64);
	circuit_set_bit(&bells->summary->groups[word / 64], word % 64);
	/* Setting a bit is a full barrier, which pairs with the fence in circuit_bells_sleep(). */
	return circuit_load(&bells->summary->asleep) &&
	       circuit_exchange(&bells->summary->asleep, 0U);
}

/* Calls @heard for each bell that rang, at most once each, and returns their number. */
static inline __u32 circuit_bells_collect(const struct circuit_bells *bells,
					  void (*heard)(void *context, __u32 bell), void *context)
{
	__u32 group, count = 0;

	for (group = 0; group < CIRCUIT_BELL_GROUPS; group++) {
		__u64 words = circuit_load(&bells->summary->groups[group]);

		if (words)
			words = circuit_exchange(&bells->summary->groups[group], 0ULL);
		for (; words; words &= words - 1) {
			const __u32 word = group * 64 + (__u32)__builtin_ctzll(words);
			__u64 bits = circuit_exchange(&bells->words[word], 0ULL);

			for (; bits; bits &= bits - 1, count++)
				heard(context, word * 64 + (__u32)__builtin_ctzll(bits));
		}
	}
	return count;
}

/* Asks for an event with the next bell. Returns false if one rang meanwhile: collect again. */
static inline bool circuit_bells_sleep(const struct circuit_bells *bells)
{
	__u32 group;

	circuit_store(&bells->summary->asleep, 1U);
	/* Pairs with circuit_bells_ring(). */
	circuit_fence();
	for (group = 0; group < CIRCUIT_BELL_GROUPS; group++)
		if (circuit_load(&bells->summary->groups[group]))
			return false;
	return true;
}

#endif /* CIRCUIT_BELL_H */
