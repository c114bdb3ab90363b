#include "bench.h"

static bench b;
static const uint8_t A[] = {0x12, 0x00}, B[] = {0xAB, 0xC0}, SAFE[] = {0x55, 0x40};

static uint8_t random_byte(void) {
    static uint32_t state = 1;
    state = state * 1664525u + 1013904223u;
    return (uint8_t)(state >> 24);
}

static bool shows(const uint8_t *pattern) { return memcmp(b.surface, pattern, 2) == 0; }

/* Five elements of two bits, in a session whose last seq is 100. */
static void start(uint32_t watchdog_ms) {
    CHECK(bench_boot(&b, (irsp_config){.elements = 5, .bits = 2, .boot_seq = 7, .safe_pattern = SAFE}));
    CHECK(claim(&b, 100, 7, watchdog_ms) == IRSP_OK);
}

static int commit(uint32_t seq, uint32_t staged_seq) {
    uint8_t payload[4];
    irsp_put_u32(payload, staged_seq);
    return ask(&b, IRSP_COMMIT, seq, payload, sizeof payload);
}

static void test_every_size_of_surface_sets_and_reads_back(void) {
    static const uint16_t sizes[] = {1, 7, 8, 9, 249, 250, 256, 1001, IRSP_MAX_ELEMENTS};
    static uint8_t states[IRSP_MAX_ELEMENTS], pattern[LARGEST_PATTERN];
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        for (uint8_t bits = 1; bits <= IRSP_MAX_BITS; bits++) {
            size_t size = IRSP_PATTERN_SIZE(sizes[i], bits);
            for (size_t n = 0; n < sizes[i]; n++) states[n] = (uint8_t)(random_byte() >> (8 - bits));
            CHECK(irsp_pack(pattern, states, sizes[i], bits));
            CHECK(bench_boot(&b, (irsp_config){.elements = sizes[i], .bits = bits}));
            CHECK(claim(&b, 1, 0, 0) == IRSP_OK && ask(&b, IRSP_SET, 2, pattern, size) == IRSP_OK);
            for (size_t n = 0; n < sizes[i]; n++) CHECK(irsp_state(b.surface, n, bits) == states[n]);
            CHECK(ask(&b, IRSP_READ, 3, NULL, 0) == IRSP_OK && b.reply.size == 1 + size);
            CHECK(memcmp(b.reply.payload + 1, pattern, size) == 0);
        }
    }
}

static void test_frames_stay_within_their_stated_size(void) {
    static uint8_t payload[1100];
    memset(payload, 0xFF, sizeof payload); /* no zeros is COBS's worst case */
    for (size_t size = 0; size <= sizeof payload; size++) {
        uint8_t *wire = malloc(IRSP_WIRE_SIZE(size));
        CHECK(encode(wire, IRSP_SET, 0x01010101, payload, size) <= IRSP_WIRE_SIZE(size));
        free(wire);
    }
    CHECK(IRSP_WIRE_SIZE(IRSP_PATTERN_SIZE(256, 1)) == 44);
}

static void test_bad_configurations_are_refused(void) {
    static const uint8_t padded_with_ones[] = {0xFF};
    const irsp_config bad[] = {
        {.elements = 0, .bits = 1},
        {.elements = IRSP_MAX_ELEMENTS + 1, .bits = 1},
        {.elements = 1, .bits = 0},
        {.elements = 1, .bits = 9},
        {.elements = 1, .bits = 1, .columns = 2},
        {.elements = 1, .bits = 1, .name = "a name of thirty-three characters"},
        {.elements = 1, .bits = 1, .safe_pattern = padded_with_ones},
    };
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++) CHECK(!bench_boot(&b, bad[i]) && !b.latches);
    start(0);
    irsp_config good = b.board.config;
    CHECK(!irsp_board_init(&b.board, &good, b.memory, IRSP_MEMORY_SIZE(5, 2) - 1));
}

static void test_a_fresh_board_is_safe_and_obeys_nobody(void) {
    CHECK(bench_boot(&b, (irsp_config){.elements = 5, .bits = 2, .safe_pattern = SAFE}));
    CHECK(shows(SAFE) && b.reply.kind == IRSP_REPLY && b.reply.payload[0] == IRSP_BOOTED);
    CHECK(ask(&b, IRSP_SET, 1, A, 2) == IRSP_BOOTED && shows(SAFE));
    CHECK(ask(&b, IRSP_READ, 2, NULL, 0) == IRSP_BOOTED && memcmp(b.reply.payload + 1, SAFE, 2) == 0);
}

static void test_the_acknowledgement_follows_the_latch(void) {
    start(0);
    CHECK(ask(&b, IRSP_SET, 101, A, 2) == IRSP_OK && b.latches_at_write == 2);
}

static void test_no_damage_to_one_byte_latches(void) {
    uint8_t pattern[32], wire[44], damaged[45];
    for (size_t i = 0; i < sizeof pattern; i++) pattern[i] = i % 5 ? random_byte() : 0;
    size_t size = encode(wire, IRSP_SET, 2, pattern, sizeof pattern);
    CHECK(bench_boot(&b, (irsp_config){.elements = 256, .bits = 1}) && claim(&b, 1, 0, 0) == IRSP_OK);
    for (size_t at = 1; at + 1 < size; at++) {
        for (unsigned flips = 1; flips < 256; flips++) {
            memcpy(damaged, wire, size);
            damaged[at] ^= (uint8_t)flips;
            irsp_board_receive(&b.board, damaged, size, 0);
        }
        memcpy(damaged, wire, at); /* dropped */
        memcpy(damaged + at, wire + at + 1, size - at - 1);
        irsp_board_receive(&b.board, damaged, size - 1, 0);
        memcpy(damaged, wire, at + 1); /* repeated */
        memcpy(damaged + at + 1, wire + at, size - at);
        irsp_board_receive(&b.board, damaged, size + 1, 0);
    }
    CHECK(b.latches == 1 && b.board.counters[IRSP_COUNT_DAMAGED] >= (size - 2) * 257);
    CHECK(b.writes == 3 && b.reply.payload[0] == IRSP_DAMAGED); /* the boot, the claim and one notice */
    CHECK(ask(&b, IRSP_SET, 2, pattern, sizeof pattern) == IRSP_OK);
}

static void test_the_frame_after_noise_is_understood(void) {
    start(0);
    for (uint32_t round = 0; round < 1000; round++) {
        for (uint32_t i = 0; i < round % 300; i++) {
            uint8_t byte = random_byte();
            irsp_board_receive(&b.board, &byte, 1, 0);
        }
        CHECK(ask(&b, IRSP_SET, 101 + round, A, 2) == IRSP_OK && b.latches == 2 + round);
    }
}

static void test_sequence_numbers_only_move_forward(void) {
    start(0);
    CHECK(ask(&b, IRSP_SET, 105, A, 2) == IRSP_OK);
    CHECK(ask(&b, IRSP_SET, 105, B, 2) == IRSP_STALE && ask(&b, IRSP_SET, 104, B, 2) == IRSP_STALE);
    CHECK(ask(&b, IRSP_SET, 106 + IRSP_WINDOW, B, 2) == IRSP_STALE);
    CHECK(ask(&b, IRSP_READ, 107, NULL, 0) == IRSP_OK && ask(&b, IRSP_SET, 106, B, 2) == IRSP_STALE);
    CHECK(shows(A) && b.board.counters[IRSP_COUNT_REFUSED] == 4);
    CHECK(ask(&b, IRSP_PING, 107 + IRSP_WINDOW, NULL, 0) == IRSP_OK);
    CHECK(claim(&b, UINT32_MAX, 107 + IRSP_WINDOW, 0) == IRSP_OK && ask(&b, IRSP_SET, 0, B, 2) == IRSP_OK);
}

static void test_an_old_claim_cannot_reopen_its_session(void) {
    start(0);
    CHECK(claim(&b, 1000000, 100, 0) == IRSP_OK);
    CHECK(claim(&b, 100, 7, 0) == IRSP_STALE && ask(&b, IRSP_SET, 101, A, 2) == IRSP_STALE);
    CHECK(claim(&b, 1000000, 1000000, 0) == IRSP_STALE && shows(SAFE));
}

static void test_only_the_staged_pattern_is_committed(void) {
    start(0);
    CHECK(ask(&b, IRSP_STAGE, 101, A, 2) == IRSP_OK && shows(SAFE));
    CHECK(commit(103, 102) == IRSP_NOT_STAGED && shows(SAFE));
    CHECK(commit(104, 101) == IRSP_OK && shows(A) && commit(105, 101) == IRSP_NOT_STAGED);
    CHECK(ask(&b, IRSP_STAGE, 106, B, 2) == IRSP_OK && ask(&b, IRSP_SET, 107, A, 2) == IRSP_OK);
    CHECK(commit(108, 106) == IRSP_NOT_STAGED);
    CHECK(ask(&b, IRSP_STAGE, 109, B, 2) == IRSP_OK && claim(&b, 200, 109, 0) == IRSP_OK);
    CHECK(commit(201, 109) == IRSP_NOT_STAGED && shows(A));
}

static void test_malformed_requests_change_nothing(void) {
    static const uint8_t padded_with_one[] = {0x00, 0x01}, three[3];
    start(0);
    CHECK(ask(&b, IRSP_SET, 101, three, 1) == IRSP_MALFORMED);
    CHECK(ask(&b, IRSP_SET, 101, three, 3) == IRSP_MALFORMED);
    CHECK(ask(&b, IRSP_SET, 101, padded_with_one, 2) == IRSP_MALFORMED);
    CHECK(ask(&b, IRSP_CLAIM, 101, A, 2) == IRSP_MALFORMED);
    CHECK(ask(&b, IRSP_COMMIT, 101, A, 2) == IRSP_MALFORMED);
    CHECK(ask(&b, 0x7F, 101, NULL, 0) == IRSP_UNKNOWN && ask(&b, IRSP_SET | IRSP_REPLY, 101, A, 2) == -1);
    CHECK(shows(SAFE) && ask(&b, IRSP_SET, 101, A, 2) == IRSP_OK);
}

static void test_the_watchdog_trips_on_time_across_the_clocks_wrap(void) {
    start(0);
    b.now_ms = UINT32_MAX - 60;
    CHECK(claim(&b, 200, 100, 50) == IRSP_OK && ask(&b, IRSP_SET, 201, A, 2) == IRSP_OK);
    b.now_ms += 50;
    CHECK(ask(&b, IRSP_PING, 202, NULL, 0) == IRSP_OK);
    b.now_ms += 50;
    CHECK(ask(&b, IRSP_PING, 202, NULL, 0) == IRSP_STALE && shows(A)); /* a repeat does not feed it */
    irsp_board_tick(&b.board, ++b.now_ms);
    CHECK(shows(SAFE) && b.reply.kind == IRSP_REPLY && b.reply.payload[0] == IRSP_TRIPPED);
    b.now_ms += 1000;
    CHECK(ask(&b, IRSP_SET, 203, B, 2) == IRSP_TRIPPED && b.board.counters[IRSP_COUNT_TRIPS] == 1);
    CHECK(claim(&b, 300, 202, 50) == IRSP_OK && ask(&b, IRSP_SET, 301, B, 2) == IRSP_OK);
    b.now_ms += 51; /* and without a tick, a late request trips it too */
    CHECK(ask(&b, IRSP_SET, 302, A, 2) == IRSP_TRIPPED && shows(SAFE));
}

static void test_a_board_may_insist_on_its_watchdog(void) {
    static const uint32_t asked[] = {0, 10, 500, 501}, granted[] = {500, 10, 500, 500};
    CHECK(bench_boot(&b, (irsp_config){.elements = 5, .bits = 2, .max_watchdog_ms = 500}));
    for (uint32_t i = 0; i < 4; i++) {
        CHECK(claim(&b, i + 1, i, asked[i]) == IRSP_OK && irsp_get_u32(b.reply.payload + 1) == granted[i]);
    }
    start(0);
    irsp_board_tick(&b.board, UINT32_MAX);
    CHECK(b.latches == 1);
}

int main(void) {
    test_every_size_of_surface_sets_and_reads_back();
    test_frames_stay_within_their_stated_size();
    test_bad_configurations_are_refused();
    test_a_fresh_board_is_safe_and_obeys_nobody();
    test_the_acknowledgement_follows_the_latch();
    test_no_damage_to_one_byte_latches();
    test_the_frame_after_noise_is_understood();
    test_sequence_numbers_only_move_forward();
    test_an_old_claim_cannot_reopen_its_session();
    test_only_the_staged_pattern_is_committed();
    test_malformed_requests_change_nothing();
    test_the_watchdog_trips_on_time_across_the_clocks_wrap();
    test_a_board_may_insist_on_its_watchdog();
    puts("core: passed");
    return 0;
}
