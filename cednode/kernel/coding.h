/* The byte formats of compress/values.py and compress/indices.py. Each function returns whether it
 * could do its work. */

#pragma once
#include "vectors.h"

#define TOP 15
#define MAX_EXPONENT 100
#define MIN_EXPONENT -900 /* down to here, a scale is one double and multiplies exactly */
#define HALF_OF_TOP 0x7800 /* 2^TOP as fp16 */

#define DROPPED 42                     /* bits of a double's fraction that fp16 lacks */
#define REBIAS ((1023 - 15) << 10)     /* from a double's exponent to fp16's */
#define LEAST_NORMAL 0x1p-14

/* To the nearest, and ties to even. The magnitude is at most 2^TOP. */
static inline unsigned to_half(double value) {
    uint64_t bits = magnitude_bits(value), half;
    if (fabs(value) < LEAST_NORMAL) /* from 2^28 on, doubles are as far apart as these are */
        half = magnitude_bits(fabs(value) + 0x1p28) - magnitude_bits(0x1p28);
    else
        half = ((bits + (1ull << (DROPPED - 1)) - 1 + (bits >> DROPPED & 1)) >> DROPPED) - REBIAS;
    return half | (signbit(value) != 0) << 15;
}

#define TO_HALVES(T)                                                          \
    static int to_halves_##T(size_t n, const T *values, uint8_t *data) {      \
        uint64_t largest = largest_bits_##T(n, values);                       \
        if (largest >= magnitude_bits(ldexp(1, MAX_EXPONENT))) return 0;      \
        int exponent;                                                         \
        frexp(from_bits(largest), &exponent);                                 \
        if (exponent < MIN_EXPONENT) return 0;                                \
        double scale = ldexp(1, TOP - exponent);                              \
        data[0] = (unsigned)exponent, data[1] = (unsigned)exponent >> 8;      \
        for (size_t i = 0; i < n; i++) {                                      \
            unsigned half = to_half(scale * values[i]);                       \
            data[2 * i + 2] = half, data[2 * i + 3] = half >> 8;              \
        }                                                                     \
        return 1;                                                             \
    }

TO_HALVES(float)
TO_HALVES(double)

static int from_halves(size_t n, const uint8_t *data, double *values) {
    int exponent = (int16_t)(data[0] | data[1] << 8), in_range = 1;
    if (exponent > MAX_EXPONENT || exponent < MIN_EXPONENT) return 0;
    double scale = ldexp(1, exponent - TOP);
    for (size_t i = 0; i < n; i++) {
        uint64_t half = data[2 * i + 2] | data[2 * i + 3] << 8, size = half & 0x7FFF;
        double magnitude = size < 0x400 ? (int)size * 0x1p-24 : from_bits((size + REBIAS) << DROPPED);
        values[i] = from_bits(magnitude_bits(scale * magnitude) | half >> 15 << 63);
        in_range &= size <= HALF_OF_TOP;
    }
    return in_range;
}

/* `data` is zeroed. Here and below, it is long enough for the low bits, and `width` is at most 32. */
static int to_elias_fano(size_t k, const size_t *indices, int width, int by_gaps, uint8_t *data,
                         size_t length) {
    size_t low_bytes = (k * width + 7) / 8;
    uint8_t *bitmap = data + low_bytes;
    uint64_t pending = 0;
    int pending_bits = 0;
    for (size_t i = 0; i < k; i++) {
        uint64_t number = indices[i] - by_gaps * i, bit = (number >> width) + i;
        if (bit / 8 >= length - low_bytes) return 0;
        bitmap[bit / 8] |= 1 << bit % 8;
        pending |= (number & ((1ull << width) - 1)) << pending_bits;
        for (pending_bits += width; pending_bits >= 8; pending_bits -= 8, pending >>= 8) *data++ = pending;
    }
    if (pending_bits) *data = pending;
    return 1;
}

static int from_elias_fano(size_t k, const uint8_t *data, size_t length, int width, int by_gaps,
                           size_t *indices) {
    size_t low_bytes = (k * width + 7) / 8, found = 0;
    uint64_t pending = 0, next = 0;
    int pending_bits = 0;
    const uint8_t *lows = data;
    /* Eight bytes at a time: the end of each inner loop is a branch that cannot be predicted. */
    for (size_t at = low_bytes; at < length; at += 8) {
        uint64_t bits = 0;
        for (size_t i = 0; i < 8 && at + i < length; i++) bits |= (uint64_t)data[at + i] << 8 * i;
        for (; bits; bits &= bits - 1) {
            if (found == k) return 0;
            for (; pending_bits < width; pending_bits += 8) pending |= (uint64_t)*lows++ << pending_bits;
            uint64_t high = 8 * (uint64_t)(at - low_bytes) + __builtin_ctzll(bits) - found;
            uint64_t index = (high << width | (pending & ((1ull << width) - 1))) + by_gaps * found;
            if (index < next || index > PTRDIFF_MAX) return 0;
            indices[found++] = index;
            next = index + 1;
            pending >>= width;
            pending_bits -= width;
        }
    }
    return found == k;
}
