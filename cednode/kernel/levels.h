/* The byte format of compress/levels.py. `table` is that file's, with `levels` entries a row. */

#pragma once
#include "coding.h"

#define LEVEL_BLOCK 256
#define RATIOS 256
#define TOP_DROPPED 47

static size_t level_header_bytes(size_t n) { return 3 * ((n + LEVEL_BLOCK - 1) / LEVEL_BLOCK); }

static size_t bits_for(size_t levels) { return levels == 2 ? 2 : levels == 8 ? 4 : 8; }

static size_t level_bytes(size_t n, size_t levels) {
    return level_header_bytes(n) + (n * bits_for(levels) + 7) / 8;
}

typedef struct {
    uint64_t top;
    size_t ratio;
} Header;

static double top_of(Header header) { return header.top ? from_bits(header.top << TOP_DROPPED) : 1; }

static void divide(size_t n, const double *magnitudes, double by, double *shares) {
    for (size_t i = 0; i < n; i++) shares[i] = magnitudes[i] / by;
}

/* Its ratio is the first whose lowest level is at most the least share, or else the last. */
static Header spanning(size_t n, const double *magnitudes, uint64_t largest, const double *table,
                       size_t levels) {
    Header header = {(largest + (1ull << TOP_DROPPED) - 1) >> TOP_DROPPED, 0};
    double shares[LEVEL_BLOCK], least = 1;
    divide(n, magnitudes, top_of(header), shares);
    for (size_t i = 0; i < n; i++) least = shares[i] > 0 && shares[i] < least ? shares[i] : least;
    for (size_t stride = RATIOS / 2; stride; stride /= 2)
        header.ratio += stride * (table[(header.ratio + stride - 1) * levels + 1] > least);
    return header;
}

/* Of numbers from 0 to 1. A pass by buckets leaves little for the insertions to do. */
static void sort_falling(size_t n, const double *shares, double *sorted) {
    uint16_t ends[BUCKETS] = {0};
    for (size_t i = 0; i < n; i++) ends[(int)(shares[i] * (BUCKETS - 1))]++;
    for (int bucket = BUCKETS - 1; bucket; bucket--) ends[bucket - 1] += ends[bucket];
    for (size_t i = 0; i < n; i++) sorted[--ends[(int)(shares[i] * (BUCKETS - 1))]] = shares[i];
    for (size_t i = 1, at; i < n; i++) {
        double share = sorted[i];
        for (at = i; at && sorted[at - 1] < share; at--) sorted[at] = sorted[at - 1];
        sorted[at] = share;
    }
}

static Header two_means(size_t n, const double *magnitudes, uint64_t largest) {
    double shares[LEVEL_BLOCK], sums[LEVEL_BLOCK], best = 0, best_high = 0, best_low = 0;
    if (!largest) return (Header){0, RATIOS - 1};
    divide(n, magnitudes, from_bits(largest), shares);
    sort_falling(n, shares, sums);
    for (size_t i = 1; i < n; i++) sums[i] += sums[i - 1];
    for (int i = 0, last = n - 1; i <= last; i++) {
        double rest = sums[last] - sums[i], high = sums[i] / (i + 1);
        double low = rest / (i < last ? last - i : 1), kept = high * sums[i] + low * rest;
        if (kept > best) best = kept, best_high = high, best_low = low;
    }
    uint64_t top = magnitude_bits(best_high * from_bits(largest)) + (1ull << (TOP_DROPPED - 1));
    return (Header){top >> TOP_DROPPED, (size_t)rint((RATIOS - 1) * (1 - best_low / best_high))};
}

/* `data` is zeroed. */
#define TO_LEVELS(T)                                                                              \
    static int to_levels_##T(size_t n, const T *values, const double *table, size_t levels,       \
                             uint8_t *data) {                                                     \
        uint8_t *codes = data + level_header_bytes(n);                                            \
        const size_t bits = bits_for(levels);                                                     \
        for (size_t first = 0; first < n; first += LEVEL_BLOCK, data += 3) {                      \
            size_t count = n - first < LEVEL_BLOCK ? n - first : LEVEL_BLOCK;                     \
            const T *block = values + first;                                                      \
            uint64_t largest = largest_bits_##T(count, block);                                    \
            if (largest >= magnitude_bits(ldexp(1, MAX_EXPONENT))) return 0;                      \
            double magnitudes[LEVEL_BLOCK], shares[LEVEL_BLOCK];                                  \
            for (size_t i = 0; i < count; i++) magnitudes[i] = fabs((double)block[i]);            \
            Header header = bits == 2 ? two_means(count, magnitudes, largest)                     \
                                      : spanning(count, magnitudes, largest, table, levels);      \
            data[0] = header.top, data[1] = header.top >> 8, data[2] = header.ratio;              \
            divide(count, magnitudes, top_of(header), shares);                                    \
            const double *row = table + header.ratio * levels;                                    \
            for (size_t i = 0; i < count; i++) {                                                  \
                size_t level = 0, bit = (first + i) * bits;                                       \
                for (size_t stride = levels / 2; stride; stride /= 2)                             \
                    level += stride * (2 * shares[i] >= row[level + stride - 1] + row[level + stride]); \
                codes[bit / 8] |= (level + levels * (block[i] < 0)) << bit % 8;                   \
            }                                                                                     \
        }                                                                                         \
        return 1;                                                                                 \
    }

TO_LEVELS(float)
TO_LEVELS(double)

static int from_levels(size_t n, const uint8_t *data, const double *table, size_t levels, double *values) {
    const uint8_t *codes = data + level_header_bytes(n);
    const size_t bits = bits_for(levels);
    for (size_t first = 0; first < n; first += LEVEL_BLOCK, data += 3) {
        double top = from_bits((uint64_t)(data[0] | data[1] << 8) << TOP_DROPPED);
        if (!(top <= ldexp(1, MAX_EXPONENT))) return 0;
        const double *row = table + data[2] * levels;
        for (size_t at = first; at < n && at < first + LEVEL_BLOCK; at++) {
            uint64_t code = codes[at * bits / 8] >> at * bits % 8 & (2 * levels - 1);
            uint64_t is_negative = code >= levels;
            values[at] = from_bits(magnitude_bits(row[code & (levels - 1)] * top) | is_negative << 63);
        }
    }
    return 1;
}
