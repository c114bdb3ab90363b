#include "irsp_codec.h"

#define FULL_BLOCK 0xFFu /* the COBS code for 254 data bytes with no zero after them */
#define INFO_FIXED_SIZE (IRSP_MAX_INFO_SIZE - IRSP_MAX_NAME)

static uint16_t get_u16(const uint8_t *bytes) { return (uint16_t)(bytes[0] | (unsigned)bytes[1] << 8); }

static void put_u16(uint8_t *bytes, uint16_t value) {
    bytes[0] = (uint8_t)value;
    bytes[1] = (uint8_t)(value >> 8);
}

uint32_t irsp_get_u32(const uint8_t *bytes) { return get_u16(bytes) | (uint32_t)get_u16(bytes + 2) << 16; }

void irsp_put_u32(uint8_t *bytes, uint32_t value) {
    put_u16(bytes, (uint16_t)value);
    put_u16(bytes + 2, (uint16_t)(value >> 16));
}

uint32_t irsp_crc32(uint32_t crc, const uint8_t *bytes, size_t size) {
    /* Four bits at a time: 64 bytes of table instead of 1,024, and still far quicker than any UART. */
    static const uint32_t table[16] = {
        0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4, 0x4DB26158, 0x5005713C,
        0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C, 0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C,
    };
    crc = ~crc;
    for (size_t i = 0; i < size; i++) {
        crc ^= bytes[i];
        crc = crc >> 4 ^ table[crc & 15];
        crc = crc >> 4 ^ table[crc & 15];
    }
    return ~crc;
}

bool irsp_pack(uint8_t *pattern, const uint8_t *states, size_t elements, unsigned bits) {
    unsigned waiting = 0, count = 0, seen = 0;
    for (size_t i = 0; i < elements; i++) {
        seen |= states[i];
        waiting = waiting << bits | states[i];
        count += bits;
        if (count >= 8) {
            count -= 8;
            *pattern++ = (uint8_t)(waiting >> count);
        }
    }
    if (count) *pattern = (uint8_t)(waiting << (8 - count));
    return seen >> bits == 0;
}

uint8_t irsp_state(const uint8_t *pattern, size_t element, unsigned bits) {
    uint32_t first_bit = (uint32_t)element * bits;
    const uint8_t *at = pattern + first_bit / 8;
    unsigned end = (unsigned)(first_bit % 8) + bits;
    unsigned pair = (unsigned)at[0] << 8 | (end > 8 ? at[1] : 0u);
    return (uint8_t)(pair >> (16 - end) & ((1u << bits) - 1));
}

bool irsp_pattern_valid(const uint8_t *pattern, size_t size, size_t elements, unsigned bits) {
    unsigned used = (unsigned)(elements * bits % 8);
    if (size != IRSP_PATTERN_SIZE(elements, bits)) return false;
    return used == 0 || (pattern[size - 1] & 0xFFu >> used) == 0;
}

static void close_block(irsp_writer *writer) {
    writer->wire[writer->code_at] = (uint8_t)(writer->size - writer->code_at);
    writer->code_at = writer->size++;
}

void irsp_writer_begin(irsp_writer *writer, uint8_t *wire, uint8_t kind, uint32_t seq) {
    uint8_t header[IRSP_HEADER_SIZE];
    header[0] = kind;
    irsp_put_u32(header + 1, seq);
    wire[0] = 0; /* ends whatever noise came before, so that it cannot spoil this frame */
    *writer = (irsp_writer){.wire = wire, .size = 2, .code_at = 1, .crc = 0};
    irsp_writer_add(writer, header, sizeof header);
}

void irsp_writer_add(irsp_writer *writer, const uint8_t *bytes, size_t size) {
    writer->crc = irsp_crc32(writer->crc, bytes, size);
    for (size_t i = 0; i < size; i++) {
        if (bytes[i]) writer->wire[writer->size++] = bytes[i];
        if (!bytes[i] || writer->size - writer->code_at == FULL_BLOCK) close_block(writer);
    }
}

size_t irsp_writer_end(irsp_writer *writer) {
    uint8_t crc[IRSP_CRC_SIZE];
    irsp_put_u32(crc, writer->crc);
    irsp_writer_add(writer, crc, sizeof crc);
    close_block(writer);
    writer->wire[writer->code_at] = 0;
    return writer->size;
}

void irsp_parser_init(irsp_parser *parser, uint8_t *body, size_t capacity) {
    *parser = (irsp_parser){.body = body, .capacity = capacity};
}

static irsp_parse_result end_frame(irsp_parser *parser, irsp_frame *frame) {
    const irsp_parser ended = *parser;
    irsp_parser_init(parser, ended.body, ended.capacity);
    if (ended.skipping || ended.code == 0) return IRSP_PARSE_MORE; /* reported already, or empty */
    if (ended.left || ended.size < IRSP_BODY_SIZE(0)) return IRSP_PARSE_DAMAGED;

    size_t checked = ended.size - IRSP_CRC_SIZE;
    if (irsp_crc32(0, ended.body, checked) != irsp_get_u32(ended.body + checked)) return IRSP_PARSE_DAMAGED;
    frame->kind = ended.body[0];
    frame->seq = irsp_get_u32(ended.body + 1);
    frame->payload = ended.body + IRSP_HEADER_SIZE;
    frame->size = checked - IRSP_HEADER_SIZE;
    return IRSP_PARSE_FRAME;
}

irsp_parse_result irsp_parse(irsp_parser *parser, uint8_t byte, irsp_frame *frame) {
    if (byte == 0) return end_frame(parser, frame);
    if (parser->skipping) return IRSP_PARSE_MORE;
    if (parser->left) {
        parser->left--;
    } else {
        bool stands_for_zero = parser->code != 0 && parser->code != FULL_BLOCK;
        parser->code = byte;
        parser->left = (uint8_t)(byte - 1);
        if (!stands_for_zero) return IRSP_PARSE_MORE;
        byte = 0;
    }
    if (parser->size == parser->capacity) {
        parser->skipping = true;
        return IRSP_PARSE_DAMAGED;
    }
    parser->body[parser->size++] = byte;
    return IRSP_PARSE_MORE;
}

size_t irsp_info_write(const irsp_info *info, uint8_t *bytes) {
    bytes[0] = info->version;
    bytes[1] = info->bits;
    put_u16(bytes + 2, info->elements);
    put_u16(bytes + 4, info->columns);
    put_u16(bytes + 6, info->max_payload);
    irsp_put_u32(bytes + 8, info->latch_us);
    irsp_put_u32(bytes + 12, info->max_watchdog_ms);
    irsp_put_u32(bytes + 16, info->last_seq);
    bytes[20] = info->name_size;
    for (size_t i = 0; i < info->name_size; i++) bytes[INFO_FIXED_SIZE + i] = info->name[i];
    return INFO_FIXED_SIZE + info->name_size;
}

bool irsp_info_read(irsp_info *info, const uint8_t *bytes, size_t size) {
    if (size < INFO_FIXED_SIZE) return false;
    if (bytes[20] > IRSP_MAX_NAME || size < INFO_FIXED_SIZE + bytes[20]) return false;
    info->version = bytes[0];
    info->bits = bytes[1];
    info->elements = get_u16(bytes + 2);
    info->columns = get_u16(bytes + 4);
    info->max_payload = get_u16(bytes + 6);
    info->latch_us = irsp_get_u32(bytes + 8);
    info->max_watchdog_ms = irsp_get_u32(bytes + 12);
    info->last_seq = irsp_get_u32(bytes + 16);
    info->name_size = bytes[20];
    info->name = bytes + INFO_FIXED_SIZE;
    return true;
}
