/* The irsp wire format, shared by boards and hosts. PROTOCOL.md is the specification. */
#ifndef IRSP_CODEC_H
#define IRSP_CODEC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define IRSP_VERSION 1u
#define IRSP_MAX_ELEMENTS 16384u
#define IRSP_MAX_BITS 8u
#define IRSP_MAX_NAME 32u
#define IRSP_WINDOW 65535u /* how far a request's seq may be ahead of the last one accepted */

#define IRSP_HEADER_SIZE 5u
#define IRSP_CRC_SIZE 4u
#define IRSP_MAX_INFO_SIZE (21u + IRSP_MAX_NAME)
#define IRSP_PATTERN_SIZE(elements, bits) (((size_t)(elements) * (bits) + 7u) / 8u)
#define IRSP_BODY_SIZE(payload) (IRSP_HEADER_SIZE + (payload) + IRSP_CRC_SIZE)
/* The most that a frame can take on the wire: its body, COBS's code bytes and two delimiters. */
#define IRSP_WIRE_SIZE(payload) (IRSP_BODY_SIZE(payload) + IRSP_BODY_SIZE(payload) / 254u + 3u)

enum irsp_kind {
    IRSP_HELLO = 0x01,
    IRSP_READ = 0x02,
    IRSP_COUNTERS = 0x03,
    IRSP_CLAIM = 0x04,
    IRSP_PING = 0x05,
    IRSP_SET = 0x06,
    IRSP_STAGE = 0x07,
    IRSP_COMMIT = 0x08,
    IRSP_REPLY = 0x80 /* added to the request's kind; alone, it is a notice that nobody asked for */
};

/* The first byte of every reply and notice. */
enum irsp_status {
    IRSP_OK = 0,
    IRSP_BOOTED = 1,
    IRSP_TRIPPED = 2,
    IRSP_STALE = 3,
    IRSP_MALFORMED = 4,
    IRSP_UNKNOWN = 5,
    IRSP_NOT_STAGED = 6,
    IRSP_DAMAGED = 7
};

enum irsp_counter {
    IRSP_COUNT_FRAMES,
    IRSP_COUNT_DAMAGED,
    IRSP_COUNT_REFUSED,
    IRSP_COUNT_LATCHES,
    IRSP_COUNT_TRIPS,
    IRSP_COUNTER_COUNT
};

uint32_t irsp_get_u32(const uint8_t *bytes);
void irsp_put_u32(uint8_t *bytes, uint32_t value);

/* CRC-32/ISO-HDLC. Start with crc = 0, and pass the result back in to continue. */
uint32_t irsp_crc32(uint32_t crc, const uint8_t *bytes, size_t size);

/* Packs one state for each element. Returns false if a state does not fit in `bits`. */
bool irsp_pack(uint8_t *pattern, const uint8_t *states, size_t elements, unsigned bits);
uint8_t irsp_state(const uint8_t *pattern, size_t element, unsigned bits);
/* Whether `size` is right for this surface, and the bits after the last element are zero. */
bool irsp_pattern_valid(const uint8_t *pattern, size_t size, size_t elements, unsigned bits);

/* Builds one frame in `wire`, which must hold IRSP_WIRE_SIZE(all that is added). */
typedef struct {
    uint8_t *wire;
    size_t size;
    size_t code_at;
    uint32_t crc;
} irsp_writer;

void irsp_writer_begin(irsp_writer *writer, uint8_t *wire, uint8_t kind, uint32_t seq);
void irsp_writer_add(irsp_writer *writer, const uint8_t *bytes, size_t size);
size_t irsp_writer_end(irsp_writer *writer); /* returns the size on the wire */

typedef struct {
    uint8_t kind;
    uint32_t seq;
    const uint8_t *payload; /* points into the parser, and lasts until its next byte */
    size_t size;
} irsp_frame;

typedef struct {
    uint8_t *body;
    size_t capacity;
    size_t size;
    uint8_t code; /* of the current COBS block; 0 between frames */
    uint8_t left; /* data bytes still to come in that block */
    bool skipping;
} irsp_parser;

typedef enum { IRSP_PARSE_MORE, IRSP_PARSE_FRAME, IRSP_PARSE_DAMAGED } irsp_parse_result;

/* `body` holds `capacity` bytes: IRSP_BODY_SIZE(the longest payload to accept). */
void irsp_parser_init(irsp_parser *parser, uint8_t *body, size_t capacity);
irsp_parse_result irsp_parse(irsp_parser *parser, uint8_t byte, irsp_frame *frame);

/* The reply to HELLO, after its status. */
typedef struct {
    uint8_t version;
    uint8_t bits;
    uint16_t elements;
    uint16_t columns;
    uint16_t max_payload;
    uint32_t latch_us;
    uint32_t max_watchdog_ms;
    uint32_t last_seq;
    uint8_t name_size;
    const uint8_t *name;
} irsp_info;

size_t irsp_info_write(const irsp_info *info, uint8_t *bytes); /* at most IRSP_MAX_INFO_SIZE */
bool irsp_info_read(irsp_info *info, const uint8_t *bytes, size_t size);

#ifdef __cplusplus
}
#endif
#endif
