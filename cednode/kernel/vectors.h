/* Loops over a model's entries, each for float32 and for float64. */

#pragma once
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

#define AHEAD 24 /* entries; a scatter waits for memory unless it asks early */
#define BUCKETS 256
#define LANES 32 /* sums side by side, since a compiler may not reorder one */

/* As integers, these rise with the magnitude, and NaN is above all. */
static inline uint64_t magnitude_bits(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits & INT64_MAX;
}

static inline double from_bits(uint64_t bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* The key that is *rank-th from the top. *rank becomes its rank among its equals.
 * Each pass keeps one bucket of the range, so that neither ties nor an order can make it slow. */
static uint64_t ranked(size_t n, uint64_t *keys, size_t *rank) {
    for (;;) {
        uint64_t low = UINT64_MAX, high = 0;
        for (size_t i = 0; i < n; i++) {
            low = keys[i] < low ? keys[i] : low;
            high = keys[i] > high ? keys[i] : high;
        }
        if (low == high) return low;
        int shift = 0;
        while ((high - low) >> shift >= BUCKETS) shift++;
        size_t counts[BUCKETS] = {0}, bucket = (high - low) >> shift, kept = 0;
        for (size_t i = 0; i < n; i++) counts[(keys[i] - low) >> shift]++;
        while (counts[bucket] < *rank) *rank -= counts[bucket--];
        for (size_t i = 0; i < n; i++) {
            uint64_t key = keys[kept] = keys[i];
            kept += (key - low) >> shift == bucket;
        }
        n = kept;
    }
}

/* For eight flags that are 0 or 1, a bit each. */
static inline uint64_t to_mask(const uint8_t *flags) {
    uint64_t word = 0;
    for (int i = 0; i < 8; i++) word |= (uint64_t)flags[i] << 8 * i;
    return word * 0x0102040810204080 >> 56;
}

#define VECTOR_LOOPS(T, magnitude)                                                                \
    WIDE static void propose_##T(size_t n, const double *restrict u, double *restrict y,          \
                                 T *restrict e, const T *g, T *restrict out, double alpha,        \
                                 double gamma, T eta) {                                           \
        for (size_t i = 0; i < n; i++) {                                                          \
            y[i] += gamma * u[i];                                                                 \
            T d = (T)(g[i] * -alpha - y[i]);                                                      \
            out[i] = e[i] * eta + d;                                                              \
            e[i] += d;                                                                            \
        }                                                                                         \
    }                                                                                             \
                                                                                                  \
    WIDE static size_t above_##T(size_t n, const T *v, T limit, size_t *found) {                  \
        size_t count = 0, i = 0;                                                                  \
        for (; i + 64 <= n; i += 64) {                                                            \
            uint8_t flags[64];                                                                    \
            uint64_t mask = 0;                                                                    \
            for (int j = 0; j < 64; j++) flags[j] = !(magnitude(v[i + j]) <= limit);              \
            for (int j = 0; j < 64; j += 8) mask |= to_mask(flags + j) << j;                      \
            for (; mask; mask &= mask - 1) found[count++] = i + __builtin_ctzll(mask);            \
        }                                                                                         \
        for (; i < n; i++)                                                                        \
            if (!(magnitude(v[i]) <= limit)) found[count++] = i;                                  \
        return count;                                                                             \
    }                                                                                             \
                                                                                                  \
    static double choose_##T(size_t n, const T *v, size_t k, size_t *chosen, uint64_t *scratch) { \
        for (size_t i = 0; i < n; i++) scratch[i] = magnitude_bits(v[i]);                         \
        size_t ties = k, count = 0;                                                               \
        uint64_t least = ranked(n, scratch, &ties);                                               \
        for (size_t i = 0; i < n && count < k; i++) {                                             \
            uint64_t key = magnitude_bits(v[i]);                                                  \
            size_t is_tie = (key == least) & (ties > 0);                                          \
            chosen[count] = i;                                                                    \
            count += (key > least) | is_tie;                                                      \
            ties -= is_tie;                                                                       \
        }                                                                                         \
        return from_bits(least);                                                                  \
    }                                                                                             \
                                                                                                  \
    static inline uint64_t largest_bits_##T(size_t n, const T *v) {                               \
        uint64_t largest = 0;                                                                     \
        for (size_t i = 0; i < n; i++) {                                                          \
            uint64_t bits = magnitude_bits(v[i]);                                                 \
            largest = bits > largest ? bits : largest;                                            \
        }                                                                                         \
        return largest;                                                                           \
    }                                                                                             \
                                                                                                  \
    WIDE static double squares_##T(size_t n, const T *v) {                                        \
        T sum = 0, lanes[LANES] = {0};                                                            \
        size_t i = 0;                                                                             \
        for (; i + LANES <= n; i += LANES)                                                        \
            for (int j = 0; j < LANES; j++) lanes[j] += v[i + j] * v[i + j];                      \
        for (int j = 0; i && j < LANES; j++) sum += lanes[j];                                     \
        for (; i < n; i++) sum += v[i] * v[i];                                                    \
        return sum;                                                                               \
    }                                                                                             \
                                                                                                  \
    WIDE static void add_##T(size_t n, T *target, const double *values, double factor) {          \
        for (size_t i = 0; i < n; i++) target[i] = (T)(target[i] + factor * values[i]);           \
    }                                                                                             \
                                                                                                  \
    static int add_at_##T(size_t n, T *target, size_t k, const size_t *at, const double *values,  \
                          double factor) {                                                        \
        for (size_t i = 0; i < k; i++) {                                                          \
            if (at[i] >= n) return 0;                                                             \
            if (i + AHEAD < k && at[i + AHEAD] < n) __builtin_prefetch(target + at[i + AHEAD], 1); \
            target[at[i]] += (T)(factor * values[i]);                                             \
        }                                                                                         \
        return 1;                                                                                 \
    }

VECTOR_LOOPS(float, fabsf)
VECTOR_LOOPS(double, fabs)
