/* The two messages of every cycle, as MessagePack: an estimate is read in place, and a decision is written.
 *
 * Nothing here allocates. irsctl/wire/messages.py defines the messages, and the tests hold the two together.
 */
#ifndef IRS_WIRE_H
#define IRS_WIRE_H

#include <stddef.h>
#include <stdint.h>

#include "engine.h"

/* MessagePack's integers run from -2^63 to 2^64 - 1. */
typedef struct {
    uint64_t bits;
    int negative;
} irs_integer;

typedef struct {
    int64_t M, N, K;
    int64_t F;                 /* 0 without frequencies */
    int64_t E;                 /* Eve's rows, which all lie in the slots of one Eve; 0 without her */
    int64_t bytes[IRS_ARRAYS]; /* -1 where absent */
} irs_layout;

typedef struct {
    irs_layout layout;  /* as the message claims it: nothing is checked against anything else */
    irs_channel arrays; /* inside the message */
    const void *frequencies; /* F doubles inside the message, or NULL */
    irs_integer seq, time_ns;
    int has_time;
} irs_estimate;

typedef struct {
    irs_integer seq, time_ns;
    int has_time, sounded;
    int M, N, K, noise_beams;
    int F; /* 0 without frequencies */
    const char *status, *mode; /* shorter than 32 bytes */
    const double *W, *Q;       /* complex: [F x] M x K, [F x] M x noise_beams */
    const uint8_t *states;
    const double *rates, *secrecy_rates; /* the second is NULL without Eve, and then so is `ssr` nil */
    double ssr, solve_us;
} irs_decision;

enum { IRS_FALSE_BYTE = 0xc2, IRS_TRUE_BYTE = 0xc3 };

/* Returns 1 for an estimate whose values are all scalars, text or bin. Anything else gives 0,
 * right or wrong, and is for the general decoder to judge. */
int irs_read_estimate(const uint8_t *message, size_t size, irs_estimate *estimate);

size_t irs_decision_room(const irs_decision *decision);

/* Returns the size. `switching` is written as false, in the byte at `*switching_at`. */
size_t irs_write_decision(const irs_decision *decision, uint8_t *message, size_t *switching_at);

/* Fills in what is known only as a written decision is sent. Until then all four are 0. */
void irs_stamp_decision(uint8_t *message, uint64_t run, uint64_t id, int64_t sent_ns, int64_t valid_ns);

#endif
