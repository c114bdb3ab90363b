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

/* The arrays come first, in the order of irs_array. */
enum { V = IRS_ARRAYS, KIND, SEQ, M, N, K, TIME_NS, KEYS };
enum { REQUIRED = 1 << V | 1 << KIND | 1 << SEQ | 1 << M | 1 << N | 1 << K };
static const char NAMES[KEYS][16] = {
    "G", "users", "eve", "cascaded_users", "cascaded_eve", "direct_users", "direct_eve", "v", "kind", "seq",
    "M", "N",     "K",   "time_ns",
};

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
    if (field == KIND) return value->type == TEXT && is_text(value, "estimate");
    if (value->type == NIL) return field < IRS_ARRAYS || field == TIME_NS;
    if (field < IRS_ARRAYS) {
        estimate->arrays.array[field] = value->data;
        layout->bytes[field] = (int64_t)value->number.bits;
        return value->type == BINARY;
    }
    if (value->type != INTEGER) return 0;
    if (field == V) return value->number.bits == 1;
    if (field == SEQ) estimate->seq = value->number;
    else if (field == TIME_NS) estimate->time_ns = value->number, estimate->has_time = 1;
    else *(field == M ? &layout->M : field == N ? &layout->N : &layout->K) = (int64_t)value->number.bits;
    return 1;
}

int irs_read_estimate(const uint8_t *message, size_t size, irs_estimate *estimate) {
    cursor in = {message, message + size};
    item map, key, value;
    unsigned seen = 0;
    memset(estimate, 0, sizeof *estimate);
    for (int index = 0; index < IRS_ARRAYS; index++) estimate->layout.bytes[index] = -1;
    if (!next_item(&in, &map) || map.type != MAP) return 0;
    for (uint64_t left = map.number.bits; left; left--) {
        if (!next_item(&in, &key) || key.type != TEXT || !next_item(&in, &value) || value.type == MAP)
            return 0;
        int field = 0;
        while (field < KEYS && !is_text(&key, NAMES[field])) field++;
        if (field == KEYS) continue;
        if (seen >> field & 1 || !take_field(field, &value, estimate)) return 0;
        seen |= 1u << field;
    }
    return (seen & REQUIRED) == REQUIRED && in.at == in.end;
}
