/* The search of `unknown-eve`: as many users as can be guaranteed their rate, at the least power.
 * The pattern is chosen for nominal targets that carry a margin, and the certificate sets the margins. */
#pragma once
#include "search/tracking.h"

/* Writes an orthonormal basis of the beams that reach no served user to the last rows of `basis`, by
 * Householder reflections, and returns the rank of the users' channels. */
static int null_space(irs_engine *e, const candidate *c) {
    int M = e->problem.M, rank = 0;
    cmat mirror = e->kept_beams, along = from_row(e->kept_beams, 1);
    clear_rows(e->basis, M);
    for (int m = 0; m < M; m++) set_entry(e->basis, m, m, (cx){1, 0});
    transpose_channel(e->rates.beams, e->model.bands);
    for (int s = 0; s < c->count && rank < M; s++) {
        cmat h = from_row(e->rates.beams->H_rows, c->served[s]), rest = from_row(e->basis, rank);
        int left = M - rank;
        clear_rows(mirror, 1);
        for (int row = 0; row < left; row++) {
            cvec sum = cv_zero();
            EACH_VECTOR(first, M) {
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
    for (int k = 0; k < e->problem.K; k++) e->rates.power.target[k] = e->problem.target_sinr * margin[k];
    e->best_so_far = -INFINITY;
}

/* Finds beams and noise for an applied candidate with which every served user's worst case meets the target,
 * by correcting `margin`. On success they are written; otherwise the contribution is least for the user to
 * blame.
 */
static int meet_targets(irs_engine *e, candidate *c, double *margin) {
    const irs_problem *p = &e->problem;
    int rank = null_space(e, c), K = e->problem.K, over_budget = 0;
    double headroom = p->user_delta > 0       ? 1e-3
                      : p->round_to_complex64 ? 1e-5
                                              : 1e-9,
           damping = 1, last_correction = 0;
    for (int round = 0; round < 60; round++) {
        set_targets(e, margin);
        if (appraise(e, c, LEAST_POWER) == -INFINITY) return 0;
        double power = exp(-c->value), lowest = INFINITY, highest = 0, correction = 0, ratio[IRS_MAX_USERS];
        for (int s = 0; s < c->count; s++) e->rates.steering.share[s] /= larger(power, 1);
        write_steered_beams(e->rates.beams, &e->rates.steering, e->model.bands, c);
        int noise_beams = e->result.noise_beams = power < 1 ? e->problem.M - rank : 0;
        if (noise_beams) {
            scale_rows(from_row(e->rates.beams->W, K), from_row(e->basis, rank), noise_beams,
                       sqrt((1 - power) / noise_beams));
        }
        round_beams(e, K + noise_beams);
        certify(&e->rates.certificate, e->model.bands, &e->model.surface, e->rates.beams, noise_beams,
                e->result.sinr, NULL);
        for (int s = 0; s < c->count; s++) {
            ratio[s] = e->result.sinr[c->served[s]] / p->target_sinr;
            lowest = smaller(lowest, ratio[s]);
            highest = larger(highest, ratio[s]);
            if (ratio[s] > 1e-12) continue;
            e->utility.contribution[c->served[s]] =
                -INFINITY; /* the error can cancel this signal, whatever its power */
            return 0;
        }
        /* Past the deadline, or if the margins are slow to settle, spend a little more power to finish. */
        int hurry = is_late(e);
        if (lowest >= 1 + 1e-10 && (highest <= 1 + 4 * headroom || round > 20 || hurry)) return 1;
        if (hurry) headroom = larger(2 * headroom, 0.02);
        else if (round > 5) headroom = smaller(1.5 * headroom + 1e-6, 0.05);
        over_budget = power > 1 && lowest < 1 + 1e-10 ? over_budget + 1 : 0;
        if (over_budget > (damping < 1 ? 6 : 1)) return 0;
        for (int s = 0; s < c->count; s++)
            correction += ratio[s] = log((1 + headroom) / (ratio[s] * larger(power, 1)));
        /* More power for data leaves less noise to leak, which can make the correction swing. */
        if (correction * last_correction < -0.5 * square(last_correction) && fabs(correction) > 0.05)
            damping /= 2;
        last_correction = correction;
        for (int s = 0; s < c->count; s++)
            margin[c->served[s]] = larger(1, margin[c->served[s]] * exp(damping * ratio[s]));
    }
    return 0;
}

static void reset_margins(const irs_engine *e, double *margin) {
    for (int k = 0; k < e->problem.K; k++) margin[k] = 1 + 4 * e->problem.user_delta;
}

/* A quick search for one set of users. Returns whether they can all be served. */
static int try_users(irs_engine *e, candidate *c, double *margin) {
    reset_margins(e, margin);
    set_targets(e, margin);
    reset_steering(c, &e->model);
    if (!e->pattern_given) leave_grid(&e->model.surface, c);
    local_search(e, c, LEAST_POWER, -INFINITY);
    if (wants_grid(e)) take_to_grid(e, c, LEAST_POWER, 0, c->value > -0.1 ? 20 : 0);
    return c->value > -0.2 && meet_targets(e, c, margin);
}

/* Drops users from an applied candidate until the rest can be served. */
static void shed_users(irs_engine *e, candidate *c, double *margin) {
    while (c->count && !meet_targets(e, c, margin)) {
        drop_user(c, &e->model.who, weakest_stream(&e->utility, c));
        reset_margins(e, margin);
    }
    if (!c->count) {
        clear_rows(e->rates.beams->W, e->problem.K);
        e->result.noise_beams = 0;
    }
}

static void power_from_cold(irs_engine *e, tracker *tracker) {
    candidate *best = &tracker->main.best, *other = &tracker->main.alternative;
    double *margin = tracker->margin, other_margin[IRS_MAX_USERS], sinr = e->problem.target_sinr;
    int waiting[IRS_MAX_USERS];
    /* Whatever the power, Σ γ / (1 + γ) stays below the number of antennas. */
    serve_strongest(e, best,
                    (int)smaller(IRS_MAX_USERS, ceil(e->problem.M * (1 + 1 / sinr)) - 1 + (sinr > 1e12)));
    scatter_phases(e, best, 1);
    apply_pattern(&e->model, best);
    if (!best->count && wants_grid(e)) quantise(e, best, LEAST_POWER, 0, 0);
    for (int retries = 2; best->count && !try_users(e, best, margin);) {
        /* A near miss may be a poor peak. */
        if (best->value > -0.3 && retries-- > 0 && !e->pattern_given && !is_late(e))
            scatter_phases(e, best, 1);
        else drop_user(best, &e->model.who, weakest_stream(&e->utility, best));
    }
    if (best->count && is_late(e)) return;
    /* Dropping the dearest user is greedy: see whether anyone fits after all, perhaps after a swap. */
    double until = e->budget.work + 8 * cold_budget(e);
    for (int index = 0, count; (count = list_waiting(e, best, waiting)) && may_work(&e->budget, until);
         index++) {
        copy(e, other, best);
        if (index >= count && (!best->count || index > 4 * e->problem.K * (1 + 8 * e->problem.thorough)))
            break;
        if (index >= count && index % 2)
            drop_user(other, &e->model.who, random_below(&e->random, other->count));
        add_user(other, &e->model.who, waiting[index < count ? index : random_below(&e->random, count)]);
        scatter_phases(e, other, index < count ? 0.1 : 0.5);
        if (!try_users(e, other, other_margin) ||
            (other->count == best->count && other->value <= best->value + 1e-3)) {
            continue;
        }
        copy(e, best, other);
        memcpy(margin, other_margin, sizeof other_margin);
    }
    if (best->count && !e->pattern_given && !is_late(e)) {
        set_targets(e, margin);
        apply_pattern(&e->model, best);
        appraise(e, best, LEAST_POWER);
        copy(e, other, best);
        leave_grid(&e->model.surface, other);
        explore(e, other, LEAST_POWER, cold_budget(e), 1);
        memcpy(other_margin, margin, sizeof other_margin);
        if (meet_targets(e, other, other_margin) && keep_better(e, best, other, 0)) {
            memcpy(margin, other_margin, sizeof other_margin);
            return;
        }
    }
    apply_pattern(&e->model, best);
    shed_users(e, best, margin);
}

static void power_from_warm(irs_engine *e, tracker *tracker, int effort) {
    set_targets(e, tracker->margin);
    if (tracker->main.best.count) follow(e, &tracker->main.best, LEAST_POWER, effort);
    shed_users(e, &tracker->main.best, tracker->margin);
}

/* Returns whether the alternative took the best's place. */
static int power_alternative_turn(irs_engine *e, tracker *tracker, int effort) {
    candidate *best = &tracker->main.best, *alternative = &tracker->main.alternative;
    double other_margin[IRS_MAX_USERS];
    int waiting[IRS_MAX_USERS], count = list_waiting(e, best, waiting), *age = &tracker->main.alternative_age;
    set_targets(e, tracker->margin);
    if (*age == 0) {
        int index = tracker->main.proposals++ % 4096, admit = count && (index % 3 < 2 || !best->count);
        propose(e, alternative, best, LEAST_POWER, admit ? 0 : index);
        if (admit && index % 3 == 1 && best->count)
            drop_user(alternative, &e->model.who, weakest_stream(&e->utility, best));
        if (admit) {
            add_user(alternative, &e->model.who, waiting[index / 3 % count]);
            reset_steering(alternative, &e->model);
        }
    }
    if (!alternative->count || !advance_alternative(e, alternative, LEAST_POWER, age, effort, best->value) ||
        !(alternative->value > 0)) {
        return 0;
    }
    if (alternative->count < best->count ||
        (alternative->count == best->count && alternative->value < best->value + 2e-3))
        return 0;
    memcpy(other_margin, tracker->margin, sizeof other_margin);
    if (!meet_targets(e, alternative, other_margin)) return 0;
    copy(e, best, alternative);
    memcpy(tracker->margin, other_margin, sizeof other_margin);
    *age = 0;
    return 1;
}

static void power_unchanged(irs_engine *e, tracker *tracker) {
    shed_users(e, &tracker->main.best, tracker->margin);
}

static double report_power(irs_engine *e, const candidate *c) {
    score_beams(e, e->result.noise_beams);
    e->result.status = c->count < e->problem.K ? IRS_INFEASIBLE : e->budget.late ? IRS_DEADLINE : IRS_OK;
    return e->result.power;
}

static const strategy LEAST_POWER_SEARCH = {
    .goal = LEAST_POWER,
    .from_cold = power_from_cold,
    .from_warm = power_from_warm,
    .unchanged = power_unchanged,
    .deferred = power_alternative_turn,
    .report = report_power,
};
