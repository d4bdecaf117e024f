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

/* The first ratio whose lowest level is at most `least`, or else the last. */
static size_t ratio_for(double least, const double *table, size_t levels) {
    size_t ratio = 0;
    for (size_t stride = RATIOS / 2; stride; stride /= 2)
        ratio += stride * (table[(ratio + stride - 1) * levels + 1] > least);
    return ratio;
}

/* For 4 and 8 bits. `data` is zeroed. */
#define TO_LEVELS(T)                                                                              \
    static int to_levels_##T(size_t n, const T *values, const double *table, size_t levels,       \
                             uint8_t *data) {                                                     \
        uint8_t *codes = data + level_header_bytes(n);                                            \
        for (size_t first = 0; first < n; first += LEVEL_BLOCK, data += 3) {                      \
            size_t count = n - first < LEVEL_BLOCK ? n - first : LEVEL_BLOCK;                     \
            const T *block = values + first;                                                      \
            uint64_t largest = largest_bits_##T(count, block);                                    \
            if (largest >= magnitude_bits(ldexp(1, MAX_EXPONENT))) return 0;                      \
            uint64_t code = (largest + (1ull << TOP_DROPPED) - 1) >> TOP_DROPPED;                 \
            double top = code ? from_bits(code << TOP_DROPPED) : 1, least = 1;                    \
            double shares[LEVEL_BLOCK];                                                           \
            for (size_t i = 0; i < count; i++) shares[i] = fabs((double)block[i]) / top;          \
            for (size_t i = 0; i < count; i++)                                                    \
                least = shares[i] > 0 && shares[i] < least ? shares[i] : least;                   \
            size_t ratio = ratio_for(least, table, levels);                                       \
            data[0] = code, data[1] = code >> 8, data[2] = ratio;                                 \
            const double *row = table + ratio * levels;                                           \
            for (size_t i = 0; i < count; i++) {                                                  \
                size_t level = 0, at = first + i;                                                 \
                for (size_t stride = levels / 2; stride; stride /= 2)                             \
                    level += stride * (2 * shares[i] >= row[level + stride - 1] + row[level + stride]); \
                level += levels * (block[i] < 0);                                                 \
                if (levels == 8) codes[at / 2] |= level << 4 * (at % 2);                          \
                else codes[at] = level;                                                           \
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
