/* The searches of `outage`. They are those of `robust` and of the general case, on the outage's own goal. */
#pragma once
#include "search/robust.h"

static void outage_from_cold(irs_engine *e, tracker *tracker) {
    forget_saddles(&e->rates.outage);
    e->rates.outage.perfect_lag[e->pattern_given] = 0;
    robust_from_cold(e, tracker);
}

/* While the `perfect` design promises this much less than the best, it is followed only now and then. */
#define FAR_LAG 0.02
enum { PERFECT_PERIOD = 4 };

INLINE int perfect_is_due(const irs_engine *e, const tracker *tracker) {
    return e->rates.outage.perfect_lag[e->pattern_given] < FAR_LAG ||
           tracker->estimates % PERFECT_PERIOD == 0;
}

/* A quantile has no corners, so it takes fewer steps than a worst case. Where the `perfect` design leads, its
 * own walk is the better way to move the pattern. */
static void outage_from_warm(irs_engine *e, tracker *tracker, int effort) {
    double *lag = e->rates.outage.perfect_lag + e->pattern_given;
    candidate *best = &tracker->robust.best, *perfect = NULL;
    if (perfect_is_due(e, tracker)) perfect = follow_perfect(e, tracker, effort * (1 + (*lag >= FAR_LAG)));
    follow_robust(e, best, *lag < 0 ? 0 : effort + min_int(e->problem.N / 48, 8),
                  (*lag < 0 ? 2 : 4) * effort);
    if (perfect) {
        *lag = best->value > 0 ? 1 - perfect->value / best->value : 0;
        keep_better(e, best, perfect, 0);
    }
    robust_beams(e, best);
}

/* The two alternatives take turns, which pays for the dearer certificate. */
static int outage_alternative_turn(irs_engine *e, tracker *tracker, int effort) {
    int leads = e->rates.outage.perfect_lag[e->pattern_given] < FAR_LAG;
    if (tracker->estimates % 2 == 0) advance_robust_alternative(e, tracker, effort);
    return tracker->estimates % 2 && leads && advance_nominal_alternative(e, tracker, effort);
}

static const strategy OUTAGE_SEARCH = {
    .goal = OUTAGE_RATE,
    .uses_robust_lineage = 1,
    .from_cold = outage_from_cold,
    .from_warm = outage_from_warm,
    .unchanged = robust_unchanged,
    .deferred = outage_alternative_turn,
    .report = report_rates,
};

static void joint_outage_from_cold(irs_engine *e, tracker *tracker) {
    forget_saddles(&e->rates.outage);
    if (e->sample) forget_saddles(&e->sample->rates.outage);
    joint_from_cold(e, tracker);
}

static const strategy JOINT_OUTAGE_SEARCH = {
    .goal = OUTAGE_RATE,
    .from_cold = joint_outage_from_cold,
    .from_warm = joint_from_warm,
    .unchanged = joint_unchanged,
    .deferred = joint_alternative_turn,
    .report = report_rates,
};

static void risks(irs_engine *e, const double *rates, const double *leaks, double *user_risks,
                  double *eve_risks) {
    promise_risks(&e->rates.outage.certificate, &e->model, e->rates.beams, e->result.noise_beams,
                  e->problem.has_eve ? e->model.who.eves : 0, e->problem.outage, rates, leaks, user_risks,
                  eve_risks);
}

static void watch_promises(irs_engine *e) { e->watch.on = e->problem.mode == IRS_OUTAGE; }

/* Notes the channel that the result's promise was made for. Its pattern must be applied. */
static void remember_promise(irs_engine *e) {
    if (e->problem.mode != IRS_OUTAGE) return;
    keep_channel(&e->model, e->watch.promised_channel);
    e->watch.has_promise = 1;
}

/* Scores the result on an estimate that has just been loaded. */
static void judge_last_promise(irs_engine *e) {
    promise_watch *watch = &e->watch;
    const irs_result *r = &e->result;
    irs_outcome outcome;
    if (!watch->on || !watch->has_promise) return;
    import_design(e, r->reflection, r->W, r->Q, r->noise_beams);
    if (judge_promise(&outcome, &e->rates.outage.certificate.maker, &e->rates.joint, &e->model,
                      e->rates.beams, r, watch->promised_channel)) {
        watch->outcome = outcome;
        watch->has_outcome = 1;
    }
    watch->has_promise = 0;
}

static const irs_outcome *take_outcome(irs_engine *e) {
    int has_outcome = e->watch.has_outcome;
    e->watch.has_outcome = 0;
    return has_outcome ? &e->watch.outcome : NULL;
}
