#include "irsp_board.h"

/* The core does without <string.h>, so that it builds where there is no C library. */
static size_t text_size(const char *text) {
    size_t size = 0;
    while (text[size]) size++;
    return size;
}

static void copy_pattern(const irsp_board *board, uint8_t *to, const uint8_t *from) {
    for (size_t i = 0; i < board->pattern_size; i++) to[i] = from ? from[i] : 0;
}

static void send(irsp_board *board, uint8_t kind, uint32_t seq, uint8_t status, const uint8_t *data,
                 size_t size) {
    irsp_writer writer;
    irsp_writer_begin(&writer, board->wire, kind, seq);
    irsp_writer_add(&writer, &status, 1);
    irsp_writer_add(&writer, data, size);
    board->config.write(board->config.context, board->wire, irsp_writer_end(&writer));
}

static void notify(irsp_board *board, uint8_t status) {
    send(board, IRSP_REPLY, board->last_seq, status, NULL, 0);
}

static void reply(irsp_board *board, const irsp_frame *request, uint8_t status, const uint8_t *data,
                  size_t size) {
    send(board, (uint8_t)(request->kind | IRSP_REPLY), request->seq, status, data, size);
}

static void refuse(irsp_board *board, const irsp_frame *request, uint8_t status) {
    board->counters[IRSP_COUNT_REFUSED]++;
    reply(board, request, status, NULL, 0);
}

static void latch(irsp_board *board, const uint8_t *pattern) {
    copy_pattern(board, board->latched, pattern);
    board->has_staged = false;
    board->config.latch(board->config.context, board->latched, board->pattern_size);
}

static void end_session(irsp_board *board, uint8_t cause) {
    board->session = cause;
    board->watchdog_ms = 0;
    latch(board, board->config.safe_pattern);
    notify(board, cause);
}

/* Sequence numbers only move forward, so a repeated or overtaken request can never act. */
static uint8_t admit(irsp_board *board, uint32_t seq, uint32_t now_ms) {
    uint32_t ahead = seq - board->last_seq;
    if (board->session != IRSP_OK) return board->session;
    if (ahead == 0 || ahead > IRSP_WINDOW) return IRSP_STALE;
    board->last_seq = seq;
    board->fed_ms = now_ms;
    return IRSP_OK;
}

static void claim(irsp_board *board, const irsp_frame *request, uint32_t now_ms) {
    uint32_t wanted_ms = irsp_get_u32(request->payload + 4), limit_ms = board->config.max_watchdog_ms;
    /* Quoting last_seq proves that the claim was made after the last request: an old one cannot. */
    if (irsp_get_u32(request->payload) != board->last_seq || request->seq == board->last_seq) {
        refuse(board, request, IRSP_STALE);
        return;
    }
    board->session = IRSP_OK;
    board->last_seq = request->seq;
    board->has_staged = false;
    board->watchdog_ms = limit_ms && (wanted_ms == 0 || wanted_ms > limit_ms) ? limit_ms : wanted_ms;
    board->fed_ms = now_ms;

    uint8_t granted[4];
    irsp_put_u32(granted, board->watchdog_ms);
    reply(board, request, IRSP_OK, granted, sizeof granted);
}

/* Queries change no pattern, so they are answered outside a session too. */
static void answer_query(irsp_board *board, const irsp_frame *request, uint8_t status) {
    const irsp_config *config = &board->config;
    uint8_t data[IRSP_LARGER(IRSP_MAX_INFO_SIZE, 4u * IRSP_COUNTER_COUNT)];
    if (request->kind == IRSP_READ) {
        reply(board, request, status, board->latched, board->pattern_size);
    } else if (request->kind == IRSP_COUNTERS) {
        for (size_t i = 0; i < IRSP_COUNTER_COUNT; i++) irsp_put_u32(data + 4 * i, board->counters[i]);
        reply(board, request, status, data, 4u * IRSP_COUNTER_COUNT);
    } else {
        const irsp_info info = {
            .version = IRSP_VERSION,
            .bits = config->bits,
            .elements = config->elements,
            .columns = config->columns,
            .max_payload = (uint16_t)IRSP_MAX_REQUEST(board->pattern_size),
            .latch_us = config->latch_us,
            .max_watchdog_ms = config->max_watchdog_ms,
            .last_seq = board->last_seq,
            .name_size = (uint8_t)text_size(config->name),
            .name = (const uint8_t *)config->name,
        };
        reply(board, request, status, data, irsp_info_write(&info, data));
    }
}

static uint8_t obey(irsp_board *board, const irsp_frame *request) {
    if (request->kind == IRSP_STAGE) {
        copy_pattern(board, board->staged, request->payload);
        board->staged_seq = request->seq;
        board->has_staged = true;
    } else if (request->kind != IRSP_PING) {
        bool commit = request->kind == IRSP_COMMIT;
        if (commit && !(board->has_staged && irsp_get_u32(request->payload) == board->staged_seq)) {
            return IRSP_NOT_STAGED;
        }
        latch(board, commit ? board->staged : request->payload);
        board->counters[IRSP_COUNT_LATCHES]++;
    }
    return IRSP_OK;
}

static uint8_t check_form(const irsp_board *board, const irsp_frame *request) {
    const irsp_config *config = &board->config;
    bool valid;
    switch (request->kind) {
    case IRSP_HELLO:
    case IRSP_READ:
    case IRSP_COUNTERS:
    case IRSP_PING:
        valid = request->size == 0;
        break;
    case IRSP_CLAIM:
        valid = request->size == IRSP_CLAIM_SIZE;
        break;
    case IRSP_COMMIT:
        valid = request->size == 4;
        break;
    case IRSP_SET:
    case IRSP_STAGE:
        valid = irsp_pattern_valid(request->payload, request->size, config->elements, config->bits);
        break;
    default:
        return IRSP_UNKNOWN;
    }
    return valid ? IRSP_OK : IRSP_MALFORMED;
}

static void handle(irsp_board *board, const irsp_frame *request, uint32_t now_ms) {
    /* Answering a reply would never end on a line that echoes. */
    if (request->kind == 0 || request->kind & IRSP_REPLY) return;
    board->counters[IRSP_COUNT_FRAMES]++;
    board->damage_reported = false;

    uint8_t status = check_form(board, request);
    if (status != IRSP_OK) {
        refuse(board, request, status);
    } else if (request->kind == IRSP_CLAIM) {
        claim(board, request, now_ms);
    } else if (request->kind <= IRSP_COUNTERS) {
        answer_query(board, request, admit(board, request->seq, now_ms));
    } else {
        status = admit(board, request->seq, now_ms);
        if (status == IRSP_OK) status = obey(board, request);
        if (status != IRSP_OK) board->counters[IRSP_COUNT_REFUSED]++;
        reply(board, request, status, NULL, 0);
    }
}

static bool config_valid(const irsp_config *config) {
    size_t size = IRSP_PATTERN_SIZE(config->elements, config->bits);
    return config->elements >= 1 && config->elements <= IRSP_MAX_ELEMENTS && config->bits >= 1 &&
           config->bits <= IRSP_MAX_BITS && config->columns <= config->elements && config->name &&
           text_size(config->name) <= IRSP_MAX_NAME && config->write && config->latch &&
           (!config->safe_pattern ||
            irsp_pattern_valid(config->safe_pattern, size, config->elements, config->bits));
}

bool irsp_board_init(irsp_board *board, const irsp_config *config, uint8_t *memory, size_t memory_size) {
    if (!config_valid(config) || memory_size < IRSP_MEMORY_SIZE(config->elements, config->bits)) return false;
    size_t pattern_size = IRSP_PATTERN_SIZE(config->elements, config->bits);
    size_t body_size = IRSP_BODY_SIZE(IRSP_MAX_REQUEST(pattern_size));
    *board = (irsp_board){
        .config = *config,
        .pattern_size = pattern_size,
        .latched = memory,
        .staged = memory + pattern_size,
        .wire = memory + 2 * pattern_size + body_size,
        .last_seq = config->boot_seq,
    };
    irsp_parser_init(&board->parser, memory + 2 * pattern_size, body_size);
    end_session(board, IRSP_BOOTED);
    return true;
}

void irsp_board_receive(irsp_board *board, const uint8_t *bytes, size_t size, uint32_t now_ms) {
    irsp_board_tick(board, now_ms); /* a request that comes too late must find its session over */
    for (size_t i = 0; i < size; i++) {
        irsp_frame request;
        irsp_parse_result result = irsp_parse(&board->parser, bytes[i], &request);
        if (result == IRSP_PARSE_FRAME) {
            handle(board, &request, now_ms);
        } else if (result == IRSP_PARSE_DAMAGED) {
            board->counters[IRSP_COUNT_DAMAGED]++;
            /* One notice spares the host its time-out. More would answer noise with a flood. */
            if (!board->damage_reported) notify(board, IRSP_DAMAGED);
            board->damage_reported = true;
        }
    }
}

void irsp_board_tick(irsp_board *board, uint32_t now_ms) {
    if (board->watchdog_ms && (uint32_t)(now_ms - board->fed_ms) > board->watchdog_ms) {
        board->counters[IRSP_COUNT_TRIPS]++;
        end_session(board, IRSP_TRIPPED);
    }
}
