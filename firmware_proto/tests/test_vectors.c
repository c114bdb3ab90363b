/* Checks the core against vectors.txt, whose head explains its lines. */
#include "bench.h"

#define LONGEST 2048

static bench b;
static unsigned writes_checked;

static const char *word(void) {
    const char *text = strtok(NULL, " \r\n");
    CHECK(text);
    return text;
}

static uint32_t number(void) { return (uint32_t)strtoul(word(), NULL, 0); }

static size_t hex(uint8_t *bytes) {
    const char *text = word();
    size_t size = strlen(text) / 2; /* so "-" is empty */
    for (size_t i = 0; i < size; i++) CHECK(sscanf(text + 2 * i, "%2hhx", &bytes[i]) == 1);
    return size;
}

static void expect(const uint8_t *bytes, size_t size) {
    uint8_t expected[LONGEST];
    CHECK(hex(expected) == size && memcmp(expected, bytes, size) == 0);
}

static void check_line(const char *kind) {
    uint8_t in[LONGEST], out[LONGEST];
    if (!strcmp(kind, "crc")) {
        uint32_t crc = irsp_crc32(0, in, hex(in));
        CHECK(crc == number());
    } else if (!strcmp(kind, "pack")) {
        unsigned bits = number();
        size_t elements = hex(in);
        CHECK(irsp_pack(out, in, elements, bits));
        expect(out, IRSP_PATTERN_SIZE(elements, bits));
    } else if (!strcmp(kind, "frame")) {
        uint8_t frame_kind = (uint8_t)number();
        uint32_t seq = number();
        expect(out, encode(out, frame_kind, seq, in, hex(in)));
    } else if (!strcmp(kind, "boot")) {
        irsp_config config = {.name = "demo"};
        config.elements = (uint16_t)number();
        config.bits = (uint8_t)number();
        config.columns = (uint16_t)number();
        config.latch_us = number();
        config.boot_seq = number();
        CHECK(bench_boot(&b, config));
        writes_checked = 0;
    } else if (!strcmp(kind, "host")) {
        CHECK(b.writes == writes_checked);
        irsp_board_receive(&b.board, in, hex(in), b.now_ms);
    } else if (!strcmp(kind, "board")) {
        CHECK(b.writes == ++writes_checked);
        expect(b.written, b.written_size);
    } else if (!strcmp(kind, "wait")) {
        irsp_board_tick(&b.board, b.now_ms += number());
    } else {
        CHECK(!strcmp(kind, "shows"));
        expect(b.surface, b.board.pattern_size);
    }
}

int main(int count, char **arguments) {
    char line[LONGEST];
    unsigned checked = 0;
    CHECK(count == 2);
    FILE *file = fopen(arguments[1], "r");
    CHECK(file);
    while (fgets(line, sizeof line, file)) {
        const char *kind = strtok(line, " \r\n");
        if (!kind || *kind == '#') continue;
        check_line(kind);
        checked++;
    }
    fclose(file);
    CHECK(checked && b.writes == writes_checked);
    printf("vectors: %u lines passed\n", checked);
    return 0;
}
