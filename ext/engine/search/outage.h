/* The searches of `outage`. They are those of `robust` and of the general case, on the outage's own goal. */
#pragma once
#include "search/robust.h"

static void outage_from_cold(irs_engine *e, tracker *tracker) {
    forget_saddles(&e->rates.outage);
    robust_from_cold(e, tracker);
}

static const strategy OUTAGE_SEARCH = {
    .goal = OUTAGE_RATE,
    .uses_robust_lineage = 1,
    .from_cold = outage_from_cold,
    .from_warm = robust_from_warm,
    .unchanged = robust_unchanged,
    .deferred = robust_alternative_turn,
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
