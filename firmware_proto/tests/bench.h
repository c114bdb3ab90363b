/* A board on the bench: the core in exactly the memory that it asks for, with all that it does recorded. */
#ifndef BENCH_H
#define BENCH_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "irsp_board.h"

#define CHECK(condition)                                                         \
    do {                                                                         \
        if (!(condition)) {                                                      \
            fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition); \
            abort();                                                             \
        }                                                                        \
    } while (0)

#define LARGEST_PATTERN IRSP_PATTERN_SIZE(IRSP_MAX_ELEMENTS, IRSP_MAX_BITS)
#define LARGEST_FRAME IRSP_WIRE_SIZE(1 + LARGEST_PATTERN)

typedef struct {
    irsp_board board;
    uint8_t *memory;
    uint32_t now_ms;
    uint8_t surface[LARGEST_PATTERN];
    unsigned latches, writes;
    unsigned latches_at_write; /* how many latches came before the last write */
    uint8_t written[LARGEST_FRAME], body[LARGEST_FRAME];
    size_t written_size;
    irsp_frame reply; /* the last write, parsed */
} bench;

/* Every write must be exactly one sound reply. */
static inline void bench_write(void *context, const uint8_t *bytes, size_t size) {
    bench *b = context;
    irsp_parser parser;
    irsp_parser_init(&parser, b->body, sizeof b->body);
    for (size_t i = 0; i < size; i++) {
        irsp_parse_result expected = i + 1 < size ? IRSP_PARSE_MORE : IRSP_PARSE_FRAME;
        CHECK(irsp_parse(&parser, bytes[i], &b->reply) == expected);
    }
    CHECK(b->reply.kind & IRSP_REPLY && b->reply.size >= 1);
    memcpy(b->written, bytes, size);
    b->written_size = size;
    b->writes++;
    b->latches_at_write = b->latches;
}

static inline void bench_latch(void *context, const uint8_t *pattern, size_t size) {
    bench *b = context;
    CHECK(irsp_pattern_valid(pattern, size, b->board.config.elements, b->board.config.bits));
    memcpy(b->surface, pattern, size);
    b->latches++;
}

static inline bool bench_boot(bench *b, irsp_config config) {
    size_t size = IRSP_MEMORY_SIZE(config.elements, config.bits);
    free(b->memory);
    b->memory = malloc(size);
    b->now_ms = b->latches = b->writes = 0;
    config.name = config.name ? config.name : "bench";
    config.write = bench_write;
    config.latch = bench_latch;
    config.context = b;
    return irsp_board_init(&b->board, &config, b->memory, size);
}

static inline size_t encode(uint8_t *wire, uint8_t kind, uint32_t seq, const uint8_t *payload, size_t size) {
    irsp_writer writer;
    irsp_writer_begin(&writer, wire, kind, seq);
    irsp_writer_add(&writer, payload, size);
    return irsp_writer_end(&writer);
}

/* Returns the status of the reply, or -1 if there was none. */
static inline int ask(bench *b, uint8_t kind, uint32_t seq, const uint8_t *payload, size_t size) {
    static uint8_t wire[LARGEST_FRAME];
    unsigned writes = b->writes;
    irsp_board_receive(&b->board, wire, encode(wire, kind, seq, payload, size), b->now_ms);
    bool answered = b->writes != writes && b->reply.kind == (kind | IRSP_REPLY) && b->reply.seq == seq;
    return answered ? b->reply.payload[0] : -1;
}

static inline int claim(bench *b, uint32_t seq, uint32_t quoted, uint32_t watchdog_ms) {
    uint8_t payload[IRSP_CLAIM_SIZE];
    irsp_put_u32(payload, quoted);
    irsp_put_u32(payload + 4, watchdog_ms);
    return ask(b, IRSP_CLAIM, seq, payload, sizeof payload);
}

#endif
