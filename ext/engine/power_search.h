/* The search of `unknown-eve`: as many users as can be guaranteed their rate, at the least power.
 * The pattern is chosen for nominal targets that carry a margin, and the certificate sets the margins. */
#pragma once
#include "tracking.h"

/* Writes an orthonormal basis of the beams that reach no served user to the last rows of `basis`, by
 * Householder reflections, and returns the rank of the users' channels. */
static int null_space(irs_engine *e, const track *t) {
    int M = e->M, rank = 0;
    cmat mirror = e->kept_beams, along = e->metric_beams;
    clear_rows(e->basis, M);
    for (int m = 0; m < M; m++) set_entry(e->basis, m, m, (cx){1, 0});
    transpose(e->H_rows, e->H, M, e->K + 1);
    for (int s = 0; s < t->count && rank < M; s++) {
        cmat h = from_row(e->H_rows, t->served[s]), rest = from_row(e->basis, rank);
        int left = M - rank;
        clear_rows(mirror, 1);
        for (int row = 0; row < left; row++) {
            cvec sum = cv_zero();
            EACH_VECTOR(first, e->Mp) {
                sum = cv_add_mul(sum, lanes(rest, row, first), lanes(h, 0, first));
            }
            set_entry(mirror, 0, row, cv_total(sum));
        }
        double energy = inner_rows(mirror, mirror, 1);
        if (!(energy > 1e-24 * inner_rows(h, h, 1))) continue;
        cx lead = entry(mirror, 0, 0);
        double size = sqrt(cx_power(lead));
        set_entry(mirror, 0, 0, size > 0 ? cx_scale(lead, 1 + sqrt(energy) / size) : (cx){sqrt(energy), 0});
        multiply(along, mirror, rest, 1, left, CONJUGATE_A);
        scale_rows(along, along, 1, -2 / inner_rows(mirror, mirror, 1));
        multiply(rest, mirror, along, left, 1, TRANSPOSE_A | ACCUMULATE);
        rank++;
    }
    return rank;
}

static void set_targets(irs_engine *e, const double *margin) {
    for (int k = 0; k < e->K; k++) e->target[k] = e->problem.target_sinr * margin[k];
    e->best_so_far = -INFINITY;
}

/* Finds beams and noise for a placed track with which every served user's worst case meets the target,
 * by correcting `margin`. On success they are in `beams`; otherwise `stream` is least for the user to blame.
 */
static int meet_targets(irs_engine *e, track *t, double *margin) {
    const irs_problem *p = &e->problem;
    int rank = null_space(e, t), K = e->K, over_budget = 0;
    double headroom = p->user_delta > 0 ? 1e-3 : p->single ? 1e-5 : 1e-9, damping = 1, last_correction = 0;
    for (int round = 0; round < 60; round++) {
        set_targets(e, margin);
        if (appraise(e, t, LEAST_POWER) == -INFINITY) return 0;
        double power = exp(-t->value), lowest = INFINITY, highest = 0, correction = 0, ratio[IRS_MAX_USERS];
        for (int s = 0; s < t->count; s++) e->share[s] /= larger(power, 1);
        write_beams(e, t);
        int noise_beams = e->result.noise_beams = power < 1 ? e->M - rank : 0;
        if (noise_beams) {
            scale_rows(from_row(e->beams, K), from_row(e->basis, rank), noise_beams,
                       sqrt((1 - power) / noise_beams));
        }
        round_beams(e, K + noise_beams);
        certify(e, noise_beams, 0);
        for (int s = 0; s < t->count; s++) {
            ratio[s] = e->result.sinr[t->served[s]] / p->target_sinr;
            lowest = smaller(lowest, ratio[s]);
            highest = larger(highest, ratio[s]);
            if (ratio[s] > 1e-12) continue;
            e->stream[t->served[s]] = -INFINITY; /* the error can cancel this signal, whatever its power */
            return 0;
        }
        /* Past the deadline, or if the margins are slow to settle, spend a little more power to finish. */
        int hurry = out_of_time(e);
        if (lowest >= 1 + 1e-10 && (highest <= 1 + 4 * headroom || round > 20 || hurry)) return 1;
        if (hurry) headroom = larger(2 * headroom, 0.02);
        else if (round > 5) headroom = smaller(1.5 * headroom + 1e-6, 0.05);
        over_budget = power > 1 && lowest < 1 + 1e-10 ? over_budget + 1 : 0;
        if (over_budget > (damping < 1 ? 6 : 1)) return 0;
        for (int s = 0; s < t->count; s++)
            correction += ratio[s] = log((1 + headroom) / (ratio[s] * larger(power, 1)));
        /* More power for data leaves less noise to leak, which can make the correction swing. */
        if (correction * last_correction < -0.5 * square(last_correction) && fabs(correction) > 0.05)
            damping /= 2;
        last_correction = correction;
        for (int s = 0; s < t->count; s++)
            margin[t->served[s]] = larger(1, margin[t->served[s]] * exp(damping * ratio[s]));
    }
    return 0;
}

static void reset_margins(const irs_engine *e, double *margin) {
    for (int k = 0; k < e->K; k++) margin[k] = 1 + 4 * e->problem.user_delta;
}

/* A quick search for one set of users. Returns whether they can all be served. */
static int try_users(irs_engine *e, track *t, double *margin) {
    reset_margins(e, margin);
    set_targets(e, margin);
    reset_beams(e, t);
    if (!e->pattern_given) leave_grid(e, t);
    develop(e, t, LEAST_POWER, -INFINITY);
    if (wants_grid(e)) take_to_grid(e, t, LEAST_POWER, 0, t->value > -0.1 ? 20 : 0);
    return t->value > -0.2 && meet_targets(e, t, margin);
}

/* Drops users from a placed track until the rest can be served. */
static void shed_users(irs_engine *e, track *t, double *margin) {
    while (t->count && !meet_targets(e, t, margin)) {
        drop_user(e, t, weakest_stream(e, t));
        reset_margins(e, margin);
    }
    if (!t->count) {
        clear_rows(e->beams, e->K);
        e->result.noise_beams = 0;
    }
}

static void power_from_cold(irs_engine *e, tracker *memory) {
    track *best = &memory->best, *other = &memory->rival;
    double *margin = memory->margin, other_margin[RECEIVER_SLOTS], sinr = e->problem.target_sinr;
    int waiting[IRS_MAX_USERS];
    /* Whatever the power, Σ γ / (1 + γ) stays below the number of antennas. */
    serve_strongest(e, best, (int)smaller(IRS_MAX_USERS, ceil(e->M * (1 + 1 / sinr)) - 1 + (sinr > 1e12)));
    scatter_phases(e, best, 1);
    place(e, best);
    if (!best->count && wants_grid(e)) quantise(e, best, LEAST_POWER, 0, 0);
    for (int retries = 2; best->count && !try_users(e, best, margin);) {
        /* A near miss may be a poor peak. */
        if (best->value > -0.3 && retries-- > 0 && !e->pattern_given && !out_of_time(e))
            scatter_phases(e, best, 1);
        else drop_user(e, best, weakest_stream(e, best));
    }
    if (best->count && out_of_time(e)) return;
    /* Dropping the dearest user is greedy: see whether anyone fits after all, perhaps after a swap. */
    double until = e->work + 8 * cold_budget(e);
    for (int index = 0, count; (count = list_waiting(e, best, waiting)) && may_work(e, until); index++) {
        copy_track(e, other, best);
        if (index >= count && (!best->count || index > 4 * e->K * (1 + 8 * e->problem.thorough))) break;
        if (index >= count && index % 2) drop_user(e, other, random_below(e, other->count));
        add_user(e, other, waiting[index < count ? index : random_below(e, count)]);
        scatter_phases(e, other, index < count ? 0.1 : 0.5);
        if (!try_users(e, other, other_margin) ||
            (other->count == best->count && other->value <= best->value + 1e-3)) {
            continue;
        }
        copy_track(e, best, other);
        memcpy(margin, other_margin, sizeof other_margin);
    }
    if (best->count && !e->pattern_given && !out_of_time(e)) {
        set_targets(e, margin);
        place(e, best);
        appraise(e, best, LEAST_POWER);
        copy_track(e, other, best);
        leave_grid(e, other);
        explore(e, other, LEAST_POWER, cold_budget(e), 1);
        memcpy(other_margin, margin, sizeof other_margin);
        if (meet_targets(e, other, other_margin) && keep_better(e, best, other, 0)) {
            memcpy(margin, other_margin, sizeof other_margin);
            return;
        }
    }
    place(e, best);
    shed_users(e, best, margin);
}

static void power_from_warm(irs_engine *e, tracker *memory, int effort) {
    set_targets(e, memory->margin);
    if (memory->best.count) follow(e, &memory->best, LEAST_POWER, effort);
    shed_users(e, &memory->best, memory->margin);
}

/* Returns whether the rival took the best's place. */
static int power_rival_turn(irs_engine *e, tracker *memory, int effort) {
    track *best = &memory->best, *rival = &memory->rival;
    double other_margin[RECEIVER_SLOTS];
    int waiting[IRS_MAX_USERS], count = list_waiting(e, best, waiting), *age = &memory->rival_age;
    set_targets(e, memory->margin);
    if (*age == 0) {
        int index = memory->proposals++ % 4096, admit = count && (index % 3 < 2 || !best->count);
        propose(e, rival, best, LEAST_POWER, admit ? 0 : index);
        if (admit && index % 3 == 1 && best->count) drop_user(e, rival, weakest_stream(e, best));
        if (admit) {
            add_user(e, rival, waiting[index / 3 % count]);
            reset_beams(e, rival);
        }
    }
    if (!rival->count || !advance_rival(e, rival, LEAST_POWER, age, effort, best->value) ||
        !(rival->value > 0)) {
        return 0;
    }
    if (rival->count < best->count || (rival->count == best->count && rival->value < best->value + 2e-3))
        return 0;
    memcpy(other_margin, memory->margin, sizeof other_margin);
    if (!meet_targets(e, rival, other_margin)) return 0;
    copy_track(e, best, rival);
    memcpy(memory->margin, other_margin, sizeof other_margin);
    *age = 0;
    return 1;
}
