/* The searches of `outage`. They are those of `robust` and of the general case, on the outage's own goal. */
#pragma once
#include "rates/outage_risk.h"
#include "search/robust.h"

/* The goal is only near the promise, so its history is kept from rising above that. */
static double report_promise(irs_engine *e, const candidate *c) {
    double reported = report_rates(e, c), *history = e->result.history;
    for (int i = 0; i < min_int(e->result.iterations, IRS_HISTORY); i++)
        history[i] = smaller(history[i], reported * (LN2 / e->utility.weight_scale));
    return reported;
}

/* Brings a deadline forward by the time that the certificate will take. Returns the deadline to put back. */
static double spare_time_for_certificate(irs_engine *e) {
    double deadline_ns = e->budget.deadline_ns;
    double needed = certificate_cost(&e->model, e->problem.K, e->rates.free.streams - e->problem.K);
    e->budget.deadline_ns = larger(deadline_ns - needed, 0.2 * deadline_ns);
    allow_time(&e->budget, 1);
    return deadline_ns;
}

static void outage_from_cold(irs_engine *e, tracker *tracker) {
    reset_outage_model(&e->rates.outage);
    e->rates.outage.perfect_lag[e->pattern_given] = 0;
    double deadline_ns = spare_time_for_certificate(e);
    robust_from_cold(e, tracker);
    e->budget.deadline_ns = deadline_ns;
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
    double deadline_ns = spare_time_for_certificate(e);
    if (perfect_is_due(e, tracker)) perfect = follow_perfect(e, tracker, effort * (1 + (*lag >= FAR_LAG)));
    follow_robust(e, best, *lag < 0 ? 0 : effort + min_int(e->problem.N / 48, 8),
                  (*lag < 0 ? 2 : 4) * effort);
    if (perfect) {
        *lag = best->value > 0 ? 1 - perfect->value / best->value : 0;
        keep_better(e, best, perfect, 0);
    }
    robust_beams(e, best);
    e->budget.deadline_ns = deadline_ns;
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
    .report = report_promise,
};

/* Finds the `perfect` design, in most of the time, and leaves it out of the history. */
static void start_from_joint(irs_engine *e, tracker *tracker) {
    const strategy *own = e->strategy;
    double deadline_ns = e->budget.deadline_ns;
    e->strategy = &JOINT_SEARCH;
    e->budget.deadline_ns *= 0.8;
    joint_from_cold(e, tracker);
    e->strategy = own;
    e->budget.deadline_ns = deadline_ns;
    allow_time(&e->budget, 1);
    e->result.iterations = tracker->main.proposals = 0;
    e->best_so_far = -INFINITY;
}

/* In nats. A promise wanders by about this much as the beams change, so a floor is aimed at with room. */
#define PROMISE_JITTER 0.003

/* The goal is only near the promise, which will not do for a floor or for the least of several rates. This
 * shifts each rate to match, at an applied candidate. Returns whether a served user's promise is lacking. */
static int calibrate(irs_engine *e, candidate *c, double room) {
    outage_model *o = &e->rates.outage;
    double rate[IRS_MAX_USERS], leak[IRS_MAX_USERS];
    int lacking = 0;
    appraise(e, c, OUTAGE_RATE);
    certify_outage(&o->certificate, &e->model, e->rates.beams, c->noise_beams, e->model.who.eves,
                   e->problem.outage, rate, leak, e->result.sinr, e->result.eve_sinr);
    for (int s = 0; s < c->count; s++) {
        int k = c->served[s];
        double promised = rate[k] - leak[k], gap = promised - room - e->rates.joint.rate[k];
        if (fabs(gap) < INFINITY) o->offset[k] += gap;
        lacking |= utility_lacks(&e->utility, k, promised - room / 4);
    }
    appraise(e, c, OUTAGE_RATE);
    return lacking;
}

/* Climbs `at_least` times on calibrated rates, and then for as long as a promise is lacking. */
static void meet_promises(irs_engine *e, candidate *c, int at_least, int at_most) {
    if (e->utility.kind == SUM || !c->count) return;
    for (int climbs = 0; climbs < at_most && !is_late(e); climbs++) {
        if (!calibrate(e, c, PROMISE_JITTER * (1 + climbs / 2)) && climbs >= at_least) break;
        climb(e, c, OUTAGE_RATE, smoothed(30, 1e-5, 1e-6));
    }
    anchor_beams(e, c, OUTAGE_RATE);
}

static void joint_outage_from_warm(irs_engine *e, tracker *tracker, int effort) {
    int was_unmet = e->result.status == IRS_INFEASIBLE;
    double deadline_ns = spare_time_for_certificate(e);
    joint_from_warm(e, tracker, effort);
    meet_promises(e, &tracker->main.best, 0, was_unmet ? 1 : 6);
    e->budget.deadline_ns = deadline_ns;
}

static void refine_for_outage(irs_engine *e, tracker *tracker) {
    candidate *best = &tracker->main.best, *trial = &e->trial, *relaxed = wants_grid(e) ? &e->relaxed : NULL;
    if (e->utility.kind == SUM) appraise(e, best, OUTAGE_RATE);
    else calibrate(e, best, PROMISE_JITTER);
    double budget = joint_budget(e, best, OUTAGE_RATE) * (e->problem.thorough ? 10 : 1);
    double until = e->budget.work + budget;
    for (int unrounded = 0; unrounded <= wants_grid(e) && !is_late(e); unrounded++) {
        copy(e, trial, unrounded ? relaxed : best);
        apply_pattern(&e->model, trial);
        climb(e, trial, OUTAGE_RATE, smoothed(40, 1e-3, 1e-4));
        if (is_late(e) && unrounded) break;
        prune(e, trial, OUTAGE_RATE);
        if (unrounded) {
            anchor_beams(e, trial, OUTAGE_RATE);
            copy(e, relaxed, trial);
            joint_to_grid(e, trial, OUTAGE_RATE, 0);
        }
        keep_better(e, best, trial, 0);
    }
    try_proposals(e, &tracker->main, relaxed, OUTAGE_RATE, until);
    joint_polish(e, best, OUTAGE_RATE);
    joint_unchanged(e, tracker);
    meet_promises(e, best, 1, 8);
}

static void joint_outage_from_cold(irs_engine *e, tracker *tracker) {
    double deadline_ns = spare_time_for_certificate(e);
    reset_outage_model(&e->rates.outage);
    start_from_joint(e, tracker);
    if (tracker->main.best.count && !is_late(e)) refine_for_outage(e, tracker);
    e->budget.deadline_ns = deadline_ns;
}

static const strategy JOINT_OUTAGE_SEARCH = {
    .goal = OUTAGE_RATE,
    .from_cold = joint_outage_from_cold,
    .from_warm = joint_outage_from_warm,
    .unchanged = joint_unchanged,
    .deferred = joint_alternative_turn,
    .report = report_promise,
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
