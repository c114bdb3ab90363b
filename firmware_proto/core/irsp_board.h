/* The board's side of irsp. It has no heap, no global state and no clock: the port supplies all three.
 *
 * Call everything for one board from one context, such as the main loop, and never from an interrupt. */
#ifndef IRSP_BOARD_H
#define IRSP_BOARD_H

#include "irsp_codec.h"

#ifdef __cplusplus
extern "C" {
#endif

#define IRSP_CLAIM_SIZE 8u
#define IRSP_LARGER(a, b) ((a) > (b) ? (a) : (b))
#define IRSP_MAX_REQUEST(pattern_size) IRSP_LARGER(pattern_size, IRSP_CLAIM_SIZE)
#define IRSP_MAX_REPLY(pattern_size) (1u + IRSP_LARGER(pattern_size, IRSP_MAX_INFO_SIZE))
/* The latched and the staged pattern, one request and one reply. A constant, so it can size an array. */
#define IRSP_MEMORY_SIZE(elements, bits)                                    \
    (2u * IRSP_PATTERN_SIZE(elements, bits) +                               \
     IRSP_BODY_SIZE(IRSP_MAX_REQUEST(IRSP_PATTERN_SIZE(elements, bits))) +  \
     IRSP_WIRE_SIZE(IRSP_MAX_REPLY(IRSP_PATTERN_SIZE(elements, bits))))

typedef struct {
    uint16_t elements;
    uint8_t bits;
    uint16_t columns;            /* of the grid seen from the front; 0 if there is none */
    uint32_t latch_us;           /* the longest that `latch` takes */
    uint32_t max_watchdog_ms;    /* 0 lets the host choose any time, or none */
    uint32_t boot_seq;           /* best different at each boot (a random number), but 0 will do */
    const char *name;            /* at most IRSP_MAX_NAME characters */
    const uint8_t *safe_pattern; /* packed; NULL puts every element in state 0 */

    /* Sends the bytes, or copies them to a queue. */
    void (*write)(void *context, const uint8_t *bytes, size_t size);
    /* Returns once the surface shows this packed pattern: the acknowledgement follows at once. */
    void (*latch)(void *context, const uint8_t *pattern, size_t size);
    void *context;
} irsp_config;

/* Ports may read these fields, but not write them. */
typedef struct {
    irsp_config config;
    irsp_parser parser;
    size_t pattern_size;
    uint8_t *latched;
    uint8_t *staged;
    uint8_t *wire;
    uint8_t session; /* IRSP_OK while one is open, and otherwise why not: IRSP_BOOTED or IRSP_TRIPPED */
    bool has_staged;
    bool damage_reported;
    uint32_t last_seq;
    uint32_t staged_seq;
    uint32_t watchdog_ms; /* 0 while it is off */
    uint32_t fed_ms;
    uint32_t counters[IRSP_COUNTER_COUNT];
} irsp_board;

/* Latches the safe pattern and announces the boot. Returns false, having called nothing, if `config` is
 * invalid or `memory` is smaller than IRSP_MEMORY_SIZE. `config` is copied, but not what it points to. */
bool irsp_board_init(irsp_board *board, const irsp_config *config, uint8_t *memory, size_t memory_size);

/* Handles received bytes, in pieces of any size. `now_ms` may start anywhere, and may wrap. */
void irsp_board_receive(irsp_board *board, const uint8_t *bytes, size_t size, uint32_t now_ms);

/* Runs the watchdog. Call it every few milliseconds. */
void irsp_board_tick(irsp_board *board, uint32_t now_ms);

#ifdef __cplusplus
}
#endif
#endif
