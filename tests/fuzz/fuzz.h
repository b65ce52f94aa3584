/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What all fuzz targets share, in C so that the module's can use it too. */
#ifndef CIRCUIT_FUZZ_H
#define CIRCUIT_FUZZ_H

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The bytes that a target has yet to use. Past the end, everything reads as zero. */
struct fuzz_input {
    const uint8_t* next;
    size_t left;
};

void fuzz_guest(struct fuzz_input* input);
void fuzz_operator(struct fuzz_input* input);
void fuzz_policy(struct fuzz_input* input);
void fuzz_proxy(struct fuzz_input* input);
void fuzz_text(struct fuzz_input* input);

static inline uint8_t fuzz_byte(struct fuzz_input* input) {
    if (input->left == 0) return 0;
    input->left--;
    return *input->next++;
}

static inline uint32_t fuzz_below(struct fuzz_input* input, uint32_t limit) {
    return fuzz_byte(input) % limit;
}

static inline void fuzz_fill(struct fuzz_input* input, void* to, size_t length) {
    for (size_t i = 0; i < length; i++) ((uint8_t*)to)[i] = fuzz_byte(input);
}

static inline uint16_t fuzz_u16(struct fuzz_input* input) {
    uint16_t value = 0;
    fuzz_fill(input, &value, sizeof(value));
    return value;
}

/* Mostly near `usual`, where the edges of a check are; sometimes anything. */
static inline uint32_t fuzz_near(struct fuzz_input* input, uint32_t usual) {
    const uint32_t way = fuzz_below(input, 4);
    if (way == 0) return usual + (uint32_t)(int8_t)fuzz_byte(input);
    if (way == 1) return usual + fuzz_u16(input);
    if (way == 2) return usual - fuzz_u16(input);
    fuzz_fill(input, &usual, sizeof(usual));
    return usual;
}

/* Where damage is possible, a byte from this one up asks for it. */
#define FUZZ_LEAST_DAMAGE 0xe0

/* Now and then overwrites a few bytes, so that a message is almost right. */
static inline void fuzz_damage(struct fuzz_input* input, void* bytes, size_t length) {
    while (length != 0 && fuzz_byte(input) >= FUZZ_LEAST_DAMAGE) {
        const size_t at = fuzz_byte(input) % length;
        ((uint8_t*)bytes)[at] = fuzz_byte(input);
    }
}

__attribute__((noreturn)) static inline void fuzz_fail(const char* file, int line,
                                                       const char* what) {
    fprintf(stderr, "%s:%d: does not hold: %s\n", file, line, what);
    abort();
}

#define FUZZ_CHECK(condition) ((condition) ? (void)0 : fuzz_fail(__FILE__, __LINE__, #condition))

#ifdef __cplusplus
}
#endif

#endif /* CIRCUIT_FUZZ_H */
