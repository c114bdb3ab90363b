#include <string.h>

#include "wire.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "arrays are little-endian on the wire, and are read and written as they are in memory"
#endif

enum { ALWAYS_THERE = 19, ROOM_FOR_KEYS_AND_SCALARS = 400, FLOAT_BYTES = 9 };
enum { MAP_HEAD_BYTES = 3 }; /* the stamps follow it, at their full width so that they can be rewritten */

/* Each of these returns the place after what it wrote. */

static uint8_t *put_tagged(uint8_t *at, unsigned tag, uint64_t bits, unsigned width) {
    *at++ = (uint8_t)tag;
    while (width--) *at++ = (uint8_t)(bits >> 8 * width);
    return at;
}

static inline uint8_t *put_text(uint8_t *at, const char *text) {
    size_t size = strlen(text);
    *at++ = (uint8_t)(0xa0 | size);
    return (uint8_t *)memcpy(at, text, size) + size;
}

static uint8_t *put_integer(uint8_t *at, irs_integer number) {
    uint64_t bits = number.bits;
    if (number.negative ? ~bits < 32 : bits < 128) return put_tagged(at, bits & 0xff, 0, 0);
    uint64_t needed = number.negative ? ~bits << 1 : bits; /* the sign takes a bit */
    unsigned step = needed >> 32 ? 3 : needed >> 16 ? 2 : needed >> 8 ? 1 : 0;
    return put_tagged(at, (number.negative ? 0xd0 : 0xcc) + step, bits, 1u << step);
}

static uint8_t *put_count(uint8_t *at, int count) {
    return put_integer(at, (irs_integer){(uint64_t)count, 0});
}

static uint8_t *put_float(uint8_t *at, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return put_tagged(at, 0xcb, bits, 8);
}

static uint8_t *put_floats(uint8_t *at, const double *values, int count) {
    at = count < 16 ? put_tagged(at, 0x90 | count, 0, 0) : put_tagged(at, 0xdc, count, 2);
    for (int index = 0; index < count; index++) at = put_float(at, values[index]);
    return at;
}

static uint8_t *put_binary_head(uint8_t *at, size_t size) {
    unsigned step = size >> 16 ? 2 : size >> 8 ? 1 : 0;
    return put_tagged(at, 0xc4 + step, size, 1u << step);
}

static uint8_t *put_beams(uint8_t *at, const double *beams, size_t count) {
    at = put_binary_head(at, 2 * sizeof(float) * count);
    for (size_t index = 0; index < 2 * count; index++, at += sizeof(float)) {
        float single = (float)beams[index];
        memcpy(at, &single, sizeof single);
    }
    return at;
}

static uint8_t *put_stamps(uint8_t *at, uint64_t run, uint64_t id, int64_t sent_ns, int64_t valid_ns) {
    at = put_tagged(put_text(at, "run"), 0xcf, run, 8);
    at = put_tagged(put_text(at, "id"), 0xcf, id, 8);
    at = put_tagged(put_text(at, "sent_ns"), 0xd3, (uint64_t)sent_ns, 8);
    return put_tagged(put_text(at, "valid_ns"), 0xd3, (uint64_t)valid_ns, 8);
}

static size_t beam_length(const irs_decision *d) { return (size_t)d->M * (d->F ? d->F : 1); }

void irs_stamp_decision(uint8_t *message, uint64_t run, uint64_t id, int64_t sent_ns, int64_t valid_ns) {
    put_stamps(message + MAP_HEAD_BYTES, run, id, sent_ns, valid_ns);
}

size_t irs_decision_room(const irs_decision *d) {
    size_t beams = 2 * sizeof(float) * beam_length(d) * (d->K + d->noise_beams);
    return ROOM_FOR_KEYS_AND_SCALARS + beams + d->N + 2 * FLOAT_BYTES * d->K;
}

size_t irs_write_decision(const irs_decision *d, uint8_t *message, size_t *switching_at) {
    int fields = ALWAYS_THERE + !!d->noise_beams + !!d->has_time + !!d->sounded + !!d->F;
    uint8_t *at = put_stamps(put_tagged(message, 0xde, fields, 2), 0, 0, 0, 0);
    at = put_text(put_text(at, "kind"), "decision");
    at = put_count(put_text(at, "v"), d->F ? 2 : 1);
    at = put_integer(put_text(at, "seq"), d->seq);
    at = put_text(put_text(at, "status"), d->status);
    at = put_count(put_text(at, "M"), d->M);
    at = put_count(put_text(at, "N"), d->N);
    at = put_count(put_text(at, "K"), d->K);
    at = put_beams(put_text(at, "W"), d->W, beam_length(d) * d->K);
    at = put_binary_head(put_text(at, "states"), d->N);
    at = (uint8_t *)memcpy(at, d->states, d->N) + d->N;
    at = put_floats(put_text(at, "rates"), d->rates, d->K);
    at = put_text(at, "secrecy_rates");
    at = d->secrecy_rates ? put_floats(at, d->secrecy_rates, d->K) : put_tagged(at, 0xc0, 0, 0);
    at = put_text(at, "ssr");
    at = d->secrecy_rates ? put_float(at, d->ssr) : put_tagged(at, 0xc0, 0, 0);
    at = put_float(put_text(at, "solve_us"), d->solve_us);
    at = put_text(put_text(at, "mode"), d->mode);
    at = put_text(at, "switching");
    *switching_at = at - message;
    *at++ = IRS_FALSE_BYTE;
    if (d->noise_beams) at = put_beams(put_text(at, "Q"), d->Q, beam_length(d) * d->noise_beams);
    if (d->has_time) at = put_integer(put_text(at, "time_ns"), d->time_ns);
    if (d->sounded) at = put_tagged(put_text(at, "sounded"), IRS_TRUE_BYTE, 0, 0);
    if (d->F) at = put_count(put_text(at, "F"), d->F);
    return at - message;
}
