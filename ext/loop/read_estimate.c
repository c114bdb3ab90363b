#include <string.h>

#include "wire.h"

typedef struct {
    const uint8_t *at, *end;
} cursor;

typedef struct {
    enum { NIL, INTEGER, TEXT, BINARY, MAP, OTHER_SCALAR } type;
    irs_integer number; /* the value of an integer, or the size of text, bin or a map */
    const uint8_t *data;
} item;

/* The arrays come first, in the order of irs_array. The keys of version 2 come last. */
enum { V = IRS_ARRAYS, KIND, SEQ, M, N, K, TIME_NS, EVES, CASCADED_EVES, DIRECT_EVES, E, F, FREQUENCIES, KEYS };
enum { REQUIRED = 1 << V | 1 << KIND | 1 << SEQ | 1 << M | 1 << N | 1 << K };
enum { ONE_EVE = 1 << IRS_EVE | 1 << IRS_CASCADED_EVE | 1 << IRS_DIRECT_EVE };
enum { SEVERAL_EVES = 1 << EVES | 1 << CASCADED_EVES | 1 << DIRECT_EVES };
static const char NAMES[KEYS][16] = {
    "G", "users", "eve", "cascaded_users", "cascaded_eve", "direct_users", "direct_eve", "v", "kind", "seq",
    "M", "N", "K", "time_ns", "eves", "cascaded_eves", "direct_eves", "E", "F", "frequencies",
};
static const int EVE_SLOTS[] = {IRS_EVE, IRS_CASCADED_EVE, IRS_DIRECT_EVE};

/* MATLAB writes every number as a float, and JavaScript large ones. `number` holds the float's bits. */
static void take_whole_float(item *number, int is_double) {
    uint32_t single_bits = (uint32_t)number->number.bits;
    float single;
    double value;
    memcpy(&single, &single_bits, sizeof single);
    memcpy(&value, &number->number.bits, sizeof value);
    if (!is_double) value = single;
    if (!(value >= -0x1p63 && value < 0x1p63) || (double)(int64_t)value != value) return;
    number->type = INTEGER;
    number->number = (irs_integer){(uint64_t)(int64_t)value, value < 0};
}

/* Returns 0 if the message ends first, or for an array or an extension. */
static int next_item(cursor *in, item *out) {
    if (in->at == in->end) return 0;
    unsigned tag = *in->at++, width = 0;
    uint64_t bits = 0;
    if (tag <= 0x7f) out->type = INTEGER, bits = tag;
    else if (tag <= 0x8f) out->type = MAP, bits = tag & 0x0f;
    else if (tag >= 0xa0 && tag <= 0xbf) out->type = TEXT, bits = tag & 0x1f;
    else if (tag >= 0xe0) out->type = INTEGER, bits = (uint64_t)tag - 0x100;
    else if (tag == 0xc0) out->type = NIL;
    else if (tag == IRS_FALSE_BYTE || tag == IRS_TRUE_BYTE) out->type = OTHER_SCALAR;
    else if (tag >= 0xc4 && tag <= 0xc6) out->type = BINARY, width = 1u << (tag - 0xc4);
    else if (tag == 0xca || tag == 0xcb) out->type = OTHER_SCALAR, width = 4u << (tag - 0xca);
    else if (tag >= 0xcc && tag <= 0xd3) out->type = INTEGER, width = 1u << (tag & 3);
    else if (tag >= 0xd9 && tag <= 0xdb) out->type = TEXT, width = 1u << (tag - 0xd9);
    else if (tag == 0xde || tag == 0xdf) out->type = MAP, width = 2u << (tag - 0xde);
    else return 0;

    if (width > (size_t)(in->end - in->at)) return 0;
    out->number.negative = tag >= 0xe0 || (tag >= 0xd0 && tag <= 0xd3 && *in->at >= 0x80);
    if (width && out->number.negative) bits = UINT64_MAX;
    while (width--) bits = bits << 8 | *in->at++;
    out->number.bits = bits;
    out->data = in->at;
    if (tag == 0xca || tag == 0xcb) take_whole_float(out, tag == 0xcb);
    if (out->type == TEXT || out->type == BINARY) {
        if (bits > (size_t)(in->end - in->at)) return 0;
        in->at += bits;
    }
    return 1;
}

static int is_text(const item *text, const char *name) {
    size_t same = 0;
    while (same < text->number.bits && name[same] && name[same] == text->data[same]) same++;
    return same == text->number.bits && !name[same];
}

static int take_field(int field, const item *value, irs_estimate *estimate) {
    irs_layout *layout = &estimate->layout;
    int64_t number = (int64_t)value->number.bits;
    if (field == KIND) return value->type == TEXT && is_text(value, "estimate");
    if (1 << field & SEVERAL_EVES) field = EVE_SLOTS[field - EVES];
    if (field < IRS_ARRAYS) {
        estimate->arrays.array[field] = value->data;
        layout->bytes[field] = number;
        return value->type == BINARY;
    }
    if (field == FREQUENCIES) {
        estimate->frequencies = value->data;
        return value->type == BINARY;
    }
    if (field == SEQ) estimate->seq = value->number;
    else if (field == TIME_NS) estimate->time_ns = value->number, estimate->has_time = 1;
    else if (field == M) layout->M = number;
    else if (field == N) layout->N = number;
    else if (field == K) layout->K = number;
    else if (field == E) layout->E = number;
    else if (field == F) layout->F = number;
    return value->type == INTEGER;
}

/* E counts only beside `eves`, and F beside `frequencies`. Either makes it version 2. */
static int settle_version(unsigned given, uint64_t version, uint64_t frequency_bytes, irs_layout *layout) {
    int several = !!(given & SEVERAL_EVES), wideband = given >> FREQUENCIES & 1;
    if (several && (given & ONE_EVE || layout->E < 1)) return 0;
    if (wideband && (layout->F < 1 || frequency_bytes % 8 || frequency_bytes / 8 != (uint64_t)layout->F)) return 0;
    if (!several) layout->E = !!(given & ONE_EVE);
    if (!wideband) layout->F = 0;
    return version == (several || wideband ? 2u : 1u);
}

int irs_read_estimate(const uint8_t *message, size_t size, irs_estimate *estimate) {
    cursor in = {message, message + size};
    item map, key, value;
    unsigned seen = 0, given = 0; /* a key whose value is nil is seen, but not given */
    uint64_t version = 0, frequency_bytes = 0;
    memset(estimate, 0, sizeof *estimate);
    for (int index = 0; index < IRS_ARRAYS; index++) estimate->layout.bytes[index] = -1;
    if (!next_item(&in, &map) || map.type != MAP) return 0;
    for (uint64_t left = map.number.bits; left; left--) {
        if (!next_item(&in, &key) || key.type != TEXT || !next_item(&in, &value) || value.type == MAP)
            return 0;
        int field = 0;
        while (field < KEYS && !is_text(&key, NAMES[field])) field++;
        if (field == KEYS) continue;
        if (seen >> field & 1) return 0;
        seen |= 1u << field;
        if (value.type == NIL) continue;
        if (!take_field(field, &value, estimate)) return 0;
        given |= 1u << field;
        if (field == V) version = value.number.bits;
        if (field == FREQUENCIES) frequency_bytes = value.number.bits;
    }
    return (given & REQUIRED) == REQUIRED && in.at == in.end &&
           settle_version(given, version, frequency_bytes, &estimate->layout);
}
