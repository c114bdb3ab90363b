/* The libFuzzer target. Each input is fed to the parser as raw bytes, and then read as a script for a board,
 * whose steps carry a sound CRC so that they reach the code behind it. */
#include "bench.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bench b;

/* Whatever the parser accepts must be what the encoder would have sent. */
static void parse_raw(const uint8_t *data, size_t size, size_t capacity) {
    static uint8_t wire[LARGEST_FRAME];
    uint8_t *body = malloc(capacity);
    irsp_parser parser;
    irsp_frame frame;
    irsp_info info;
    size_t start = 0;
    irsp_parser_init(&parser, body, capacity);
    for (size_t i = 0; i < size; i++) {
        if (irsp_parse(&parser, data[i], &frame) == IRSP_PARSE_FRAME) {
            size_t between_zeros = encode(wire, frame.kind, frame.seq, frame.payload, frame.size) - 2;
            CHECK(between_zeros - (i - start) <= 1); /* COBS may leave out an empty last block */
            CHECK(memcmp(wire + 1, data + start, i - start) == 0);
        }
        if (data[i] == 0) start = i + 1;
    }
    if (irsp_info_read(&info, data, size)) CHECK(info.name + info.name_size <= data + size);
    free(body);
}

/* Any payload survives the round trip, even straight after any noise. */
static void round_trip(const uint8_t *data, size_t size) {
    static uint8_t wire[LARGEST_FRAME], body[LARGEST_FRAME];
    irsp_parser parser;
    irsp_frame frame;
    irsp_parse_result result = IRSP_PARSE_MORE;
    size_t wire_size = encode(wire, IRSP_SET, 1, data, size);
    CHECK(wire_size <= IRSP_WIRE_SIZE(size));
    irsp_parser_init(&parser, body, IRSP_BODY_SIZE(size));
    for (size_t i = 0; i < size; i++) irsp_parse(&parser, data[i], &frame);
    for (size_t i = 0; i < wire_size; i++) result = irsp_parse(&parser, wire[i], &frame);
    CHECK(result == IRSP_PARSE_FRAME && frame.size == size && memcmp(frame.payload, data, size) == 0);
    parse_raw(wire, wire_size, IRSP_BODY_SIZE(size));
}

/* The surface changes only by an acknowledged SET or COMMIT, and then to the pattern that was sent. */
static void request(uint8_t kind, int8_t ahead, const uint8_t *payload, size_t size) {
    static uint8_t staged[256];
    unsigned latches = b.latches;
    bool admissible = b.board.session == IRSP_OK && ahead > 0;
    bool done = ask(&b, kind, b.board.last_seq + (uint32_t)ahead, payload, size) == IRSP_OK;
    if (done && kind == IRSP_STAGE) memcpy(staged, payload, size);
    if (done && (kind == IRSP_SET || kind == IRSP_COMMIT)) {
        CHECK(admissible && b.latches_at_write == ++latches);
        CHECK(memcmp(b.surface, kind == IRSP_SET ? payload : staged, b.board.pattern_size) == 0);
    }
    CHECK(b.latches == latches);
}

/* Chance alone seldom finds the right length and the right seq to quote, which open the way to a latch. */
static void well_formed_request(uint8_t kind, int8_t ahead, uint8_t filler) {
    uint8_t payload[256];
    size_t size = 0;
    if (kind == IRSP_SET || kind == IRSP_STAGE) {
        const irsp_config *config = &b.board.config;
        uint8_t states[256];
        memset(states, filler >> (8 - config->bits), config->elements);
        CHECK(irsp_pack(payload, states, config->elements, config->bits));
        size = b.board.pattern_size;
    } else if (kind == IRSP_CLAIM || kind == IRSP_COMMIT) {
        irsp_put_u32(payload, kind == IRSP_CLAIM ? b.board.last_seq : b.board.staged_seq);
        irsp_put_u32(payload + 4, filler);
        size = kind == IRSP_CLAIM ? IRSP_CLAIM_SIZE : 4;
    }
    request(kind, ahead, payload, size);
}

static void run_script(const uint8_t *data, size_t size) {
    static const uint8_t delimiter = 0;
    CHECK(bench_boot(&b, (irsp_config){.elements = (uint16_t)(data[0] + 1),
                                       .bits = (uint8_t)(data[1] % 8 + 1),
                                       .max_watchdog_ms = data[1] / 8}));
    for (size_t at = 2; at + 3 <= size;) {
        uint8_t kind = data[at], argument = data[at + 1];
        size_t length = data[at + 2];
        at += 3;
        if (kind >= 0x40 && kind < 0xC0) {
            well_formed_request((uint8_t)(kind % 8 + 1), (int8_t)argument, (uint8_t)length);
            continue;
        }
        if (length > size - at) length = size - at;
        if (kind == 0xFF) {
            irsp_board_tick(&b.board, b.now_ms += argument);
        } else if (kind == 0xFE) {
            irsp_board_receive(&b.board, data + at, length, b.now_ms);
            irsp_board_receive(&b.board, &delimiter, 1, b.now_ms);
        } else {
            request(kind, (int8_t)argument, data + at, length);
        }
        at += length;
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 2 || size > LARGEST_PATTERN) return 0;
    parse_raw(data, size, IRSP_BODY_SIZE(2u * data[0]));
    round_trip(data, size);
    run_script(data, size);
    return 0;
}
