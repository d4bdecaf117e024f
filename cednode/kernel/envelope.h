/* The protobuf around a Message's payload, in the one form that protobuf itself writes. */

#pragma once
#include <stddef.h>
#include <stdint.h>

#define MESSAGE_TAG 0x0A
#define ROUND_TAG 0x08
#define PAYLOAD_TAG 0x12
#define LONGEST_ENVELOPE 33

static size_t put_field(uint8_t *data, uint8_t tag, uint64_t number) {
    size_t at = 0;
    for (data[at++] = tag; number > 127; number >>= 7) data[at++] = number | 128;
    data[at] = number;
    return at + 1;
}

static size_t put_envelope(uint8_t *data, uint64_t round, size_t length) {
    uint8_t fields[22];
    size_t used = round ? put_field(fields, ROUND_TAG, round) : 0;
    if (length) used += put_field(fields + used, PAYLOAD_TAG, length);
    size_t at = put_field(data, MESSAGE_TAG, used + length);
    for (size_t i = 0; i < used; i++) data[at++] = fields[i];
    return at;
}

/* Moves *at past a field with this tag and a number below 2^56, if that comes next. */
static int take_field(const uint8_t *data, size_t length, size_t *at, uint8_t tag, uint64_t *number) {
    if (*at >= length || data[*at] != tag) return 0;
    *number = 0;
    for (size_t i = 1; i <= 8 && *at + i < length; i++) {
        *number |= (uint64_t)(data[*at + i] & 127) << 7 * (i - 1);
        if (data[*at + i] < 128) return *at += i + 1, 1;
    }
    return 0;
}

/* Where the payload starts, or 0 if the frame is anything else. */
static size_t take_envelope(const uint8_t *data, size_t length, uint64_t *round) {
    size_t at = 0;
    uint64_t rest;
    if (!take_field(data, length, &at, MESSAGE_TAG, &rest) || rest != length - at) return 0;
    if (!take_field(data, length, &at, ROUND_TAG, round)) return 0;
    return take_field(data, length, &at, PAYLOAD_TAG, &rest) && rest == length - at ? at : 0;
}
