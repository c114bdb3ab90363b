/* The search for subcarriers, several Eves and fairness. It proposes, climbs and tracks as the nominal search
 * does, on free beams, and may also switch noise beams on. */
#pragma once
#include "search/tracking.h"

enum { SAMPLED_BANDS = 16 };
/* Phases that will be rounded to two states climb on a flattened circle, from which rounding loses less. */
#define TWO_STATE_FLATNESS 0.85

/* Whether there are more receivers to serve or to null than the beams can tell apart. */
INLINE int is_crowded(const model *m, const candidate *c) { return c->count + m->who.opposed > m->rank; }

/* Sets how closely the beams hold each receiver to wanted_rx, given the share of its power that Eve gets. In
 * a crowd they cannot hold all, and trying to would make them swing with every change of phase. */
static void set_loading(candidate *c, const model *m, double eve_gain) {
    for (int i = 0; i < m->who.rows; i++) {
        double loading = is_eve(&m->who, i) ? EVE_LOADING / eve_gain : max_int(c->count, 1);
        c->v.uplink[i] =
            1 /
            sqrt(larger(loading, is_crowded(m, c) ? (is_eve(&m->who, i) ? 0.1 : 0.01) * m->strength[i] : 0));
    }
}

/* Restates an applied candidate's beams about its present pattern, after which the loading may change. */
static void anchor_beams(irs_engine *e, candidate *c, goal goal) {
    write_beams(&e->rates, &e->model, c, goal);
    adopt_beams(c, &e->rates.free, &e->model, e->rates.beams);
}

/* Regularised zero forcing at equal powers, and noise beams that share the Eves' rows among them. */
static void reset_free_beams(irs_engine *e, candidate *c, goal goal, double eve_gain) {
    const model *m = &e->model;
    const receivers *who = &m->who;
    int rows = who->users + c->noise_beams, stride = e->rates.free.streams;
    memset(c->v.wanted_rx.re, 0, (c->v.all + c->v.count - c->v.wanted_rx.re) * sizeof(double));
    for (int f = 0; f < m->F; f++) {
        cmat wanted = from_row(c->v.wanted_rx, f * stride);
        for (int k = 0; k < who->users; k++) set_entry(wanted, k, k, (cx){1, 0});
        for (int i = 0; c->noise_beams && i < who->opposed; i++)
            set_entry(wanted, who->users + i % c->noise_beams, who->first_eve + i, (cx){1, 0});
    }
    set_loading(c, m, eve_gain);
    write_beams(&e->rates, m, c, goal);
    for (beam_set *beams = e->rates.beams; beams < e->rates.beams + m->F; beams++) {
        for (int j = 0; j < rows; j++) {
            double power = beam_power(beams, j), share = j < who->users ? 1 : 0.3 * c->count / c->noise_beams;
            scale_rows(from_row(beams->W, j), from_row(beams->W, j), 1,
                       power > 1e-280 ? sqrt(share / power) : 0);
        }
    }
    adopt_beams(c, &e->rates.free, m, e->rates.beams);
}

static void climb(irs_engine *e, candidate *c, goal goal, stage plan) {
    if (is_late(e)) return;
    anchor_beams(e, c, goal);
    set_loading(c, &e->model, 1 / (1 + plan.soft.eve_extra_noise));
    ascend(e, c, goal, c->on_grid ? BEAMS : ALL_PHASES, plan);
}

/* The share of her power at which Eve is first met. A null that the surface must make is a narrow valley, in
 * which the ascent crawls: so it climbs while she is faint, and lets her grow. */
static double first_eve_gain(const irs_engine *e, const candidate *c) {
    const model *m = &e->model;
    return m->who.opposed && is_crowded(m, c) ? smaller(1, 3 / strongest_eve(m)) : 1;
}

/* Climbs from new beams to near their peak, unless it is plainly going to stay below `to_beat`. */
static void joint_local_search(irs_engine *e, candidate *c, goal goal, double to_beat) {
    double faint = first_eve_gain(e, c);
    apply_pattern(&e->model, c);
    reset_free_beams(e, c, goal, faint);
    appraise(e, c, goal);
    for (; faint < 1 && !is_late(e); faint *= 6) climb(e, c, goal, long_blocks(20, 5e-4, faint));
    climb(e, c, goal, long_blocks(20, 5e-4, 1));
    climb(e, c, goal, smoothed(40, 1e-2, 2e-4));
    prune(e, c, goal);
    if (e->utility.kind == SUM && far_behind(c->value, to_beat, 0.85)) return;
    climb(e, c, goal, smoothed(60, 1e-3, 5e-5));
    prune(e, c, goal);
}

/* Fills `c` with the `index`-th start to try: other users, noise beams on or off, or other phases. Every user
 * gets a turn to leave, since the one who stands in the others' way may be the strongest. */
static void joint_propose(irs_engine *e, candidate *c, const candidate *best, unsigned index) {
    enum { LEAVE, JOIN, SWAP, NOISE, PHASES };
    static const int order[] = {LEAVE, LEAVE, LEAVE, LEAVE, JOIN, NOISE, SWAP, PHASES};
    const receivers *who = &e->model.who;
    int waiting[IRS_MAX_USERS], kind = order[index % 8], noise_beams = e->rates.free.streams - who->users;
    copy(e, c, best);
    int joiners = list_waiting(e, c, waiting), leaver = (index / 8 * 4 + index % 8) % max_int(c->count, 1);
    if (kind == LEAVE && (int)(index % 8) >= c->count) kind = SWAP;
    if (kind == SWAP) leaver = random_below(&e->random, c->count);
    int joins = joiners && (kind == JOIN || kind == SWAP), jams = kind == NOISE && noise_beams;
    int leaves = kind == LEAVE ? c->count > 1 && utility_may_drop(&e->utility, c->served[leaver])
                               : kind == SWAP && joins && c->count;
    if (leaves) drop_user(c, who, leaver);
    if (joins) add_user(c, who, waiting[random_below(&e->random, joiners)]);
    if (jams) c->noise_beams = noise_beams - c->noise_beams;
    scatter_phases(e, c, leaves || joins || jams ? 0.05 : kind == PHASES ? 1 : 0.5);
}

static void joint_to_grid(irs_engine *e, candidate *c, goal goal, double turn) {
    if (!e->model.surface.flatness) turn_to_grid(&e->model, c, turn);
    apply_pattern(&e->model, c);
    realign_wanted_rx(c, &e->rates.free, &e->model);
    quantise(e, c, goal, 4, 12);
    ascend(e, c, goal, BEAMS, smoothed(20, 1e-2, 1e-4));
    for (int pass = 0; pass < 3 && !is_late(e); pass++) {
        walk(e, c, goal, 4 + min_int(e->problem.N, 256) / 32);
        climb(e, c, goal, smoothed(20, 1e-3, 1e-4));
    }
    prune(e, c, goal);
}

/* Noise beams that gain next to nothing are not worth a transmitter's trouble. */
static void drop_idle_noise(irs_engine *e, candidate *c, goal goal) {
    if (!c->noise_beams || is_late(e)) return;
    copy(e, &e->spare, c);
    e->spare.noise_beams = 0;
    if (appraise(e, &e->spare, goal) > c->value - 1e-4 * fabs(c->value)) copy(e, c, &e->spare);
}

/* What a cold solve may spend on proposals, in modelled nanoseconds. */
static double joint_budget(irs_engine *e, candidate *c, goal goal) {
    double before = e->budget.work;
    objective(e, c, goal, EXACT, e->pattern_given ? BEAM_GRADIENT : JOINT_GRADIENT);
    double iteration = 1.5 * (e->budget.work - before),
           normal = smaller((e->model.F > 1 ? 1200 : 2000) * iteration, 2e8);
    return e->pattern_given ? normal / 5 : normal;
}

/* Proposes until the work reaches `until`. With `to_grid`, a proposal counts only once it is on the grid. */
static void try_proposals(irs_engine *e, lineage *line, const candidate *relaxed, goal goal, double until) {
    candidate *trial = &e->trial;
    while (may_work(&e->budget, until)) {
        if (relaxed && line->proposals++ % 2) {
            copy(e, trial, relaxed); /* the best continuous design again, by another road */
            scatter_phases(e, trial, 0.1);
            apply_pattern(&e->model, trial);
        } else {
            joint_propose(e, trial, &line->best, relaxed ? line->proposals / 2 : line->proposals++);
            joint_local_search(e, trial, goal, line->best.value);
            if (relaxed && trial->value < line->best.value) continue;
        }
        if (relaxed) joint_to_grid(e, trial, goal, random_unit(&e->random));
        keep_better(e, &line->best, trial, 1e-5);
    }
}

static void joint_polish(irs_engine *e, candidate *c, goal goal) {
    apply_pattern(&e->model, c);
    drop_idle_noise(e, c, goal);
    for (double smoothing = 1e-3; smoothing > 1e-9 && !is_late(e); smoothing /= 20) {
        copy(e, &e->spare, c);
        apply_pattern(&e->model, c);
        climb(e, &e->spare, goal, smoothed(100, smoothing, 2e-6));
        prune(e, &e->spare, goal);
        keep_better(e, c, &e->spare, 0);
    }
}

static void joint_unchanged(irs_engine *e, tracker *tracker) {
    candidate *best = &tracker->main.best;
    apply_pattern(&e->model, best);
    anchor_beams(e, best, e->strategy->goal);
}

static void search_continuous(irs_engine *e, lineage *line, goal goal, double share);

/* Whom to serve, and roughly with which phases, is settled on an even sample of the bands by a smaller
 * engine. So that part of the search takes no longer for more subcarriers. */
static void start_from_sample(irs_engine *e, candidate *best, goal goal, double share) {
    irs_engine *sample = e->sample;
    lineage *found = &sample->trackers->main;
    model *m = &sample->model;
    for (int f = 0; f < m->F; f++) {
        m->bands[f] = e->model.bands[(2 * f + 1) * e->model.F / (2 * m->F)];
        m->bands[f].meter = &sample->budget;
    }
    memcpy(m->strength, e->model.strength, sizeof m->strength);
    m->surface.flatness = e->model.surface.flatness;
    m->who = e->model.who, m->has_direct = e->model.has_direct;
    sample->budget = e->budget, sample->random = e->random, sample->pattern_given = e->pattern_given;
    sample->result.iterations = found->proposals = 0;
    copy_choices(&found->best, best, e->problem.N);
    search_continuous(sample, found, goal, share);
    copy_choices(best, &found->best, e->problem.N);
    e->budget = sample->budget;
    joint_local_search(e, best, goal, -INFINITY);
}

/* Spends `share` of the budget on the best design with continuous phases, or for a given pattern. */
static void search_continuous(irs_engine *e, lineage *line, goal goal, double share) {
    candidate *best = &line->best;
    scatter_phases(e, best, 1);
    apply_pattern(&e->model, best);
    measure_rank(&e->model, e->rates.steering.inverse);
    serve_strongest(e, best, e->utility.kind == SUM ? e->model.rank * e->model.F : IRS_MAX_USERS);
    if (best->count && e->sample) {
        start_from_sample(e, best, goal, share);
    } else if (best->count) {
        joint_local_search(e, best, goal, -INFINITY);
        try_proposals(e, line, NULL, goal, share * joint_budget(e, best, goal));
    }
}

static void joint_from_cold(irs_engine *e, tracker *tracker) {
    goal goal = e->strategy->goal;
    lineage *line = &tracker->main;
    candidate *best = &line->best, *relaxed = wants_grid(e) ? &e->relaxed : NULL;
    allow_time(&e->budget, relaxed ? 0.5 : 1);
    e->model.surface.flatness = relaxed && e->problem.states == 2 ? TWO_STATE_FLATNESS : 0;
    search_continuous(e, line, goal, relaxed ? 0.6 : 1);
    allow_time(&e->budget, 1);
    if (best->count) {
        double budget = joint_budget(e, best, goal);
        if (relaxed) {
            joint_unchanged(e, tracker);
            copy(e, relaxed, best);
            double until = e->budget.work + 0.6 * budget;
            joint_to_grid(e, best, goal, 0);
            try_proposals(e, line, relaxed, goal, until);
        }
        joint_polish(e, best, goal);
        if (e->problem.thorough) { /* goes on from the normal design, and so is never below it */
            double normal = best->value;
            try_proposals(e, line, relaxed, goal, e->budget.work + smaller(20 * budget, 2e9));
            if (best->value > normal) joint_polish(e, best, goal);
        }
    } else if (relaxed) {
        round_to_grid(&e->model.surface, best);
    }
    e->model.surface.flatness = 0;
    joint_unchanged(e, tracker);
}

/* A stream that has lost its power in a band has no gradient there: give it a trace, so that it can return.
 */
static void revive_streams(candidate *c, const free_beams *free, const model *m) {
    for (int f = 0; m->F > 1 && f < m->F; f++) {
        for (int s = 0; s < c->count; s++) {
            int k = c->served[s], row = f * free->streams + k;
            if (cx_power(entry(c->v.wanted_rx, row, k)) < 1e-6)
                set_entry(c->v.wanted_rx, row, k, (cx){1e-3, 0});
        }
    }
}

static int any_served_lacks(const irs_engine *e, const candidate *c) {
    for (int s = 0; s < c->count; s++)
        if (utility_lacks(&e->utility, c->served[s], e->rates.joint.rate[c->served[s]])) return 1;
    return 0;
}

static void joint_from_warm(irs_engine *e, tracker *tracker, int effort) {
    goal goal = e->strategy->goal;
    candidate *best = &tracker->main.best;
    int was_unmet = e->result.status == IRS_INFEASIBLE;
    realign_wanted_rx(best, &e->rates.free, &e->model);
    revive_streams(best, &e->rates.free, &e->model);
    if (wants_grid(e)) ascend(e, best, goal, BEAMS, smoothed(3 * effort, 1e-3, 1e-4));
    follow(e, best, goal, effort);
    /* Corners take more steps, and a floor that was met must be met again. */
    for (int tries = 0; e->utility.kind != SUM && tries < 6 && !is_late(e); tries++) {
        climb(e, best, goal, smoothed(10 * effort, 1e-4, 1e-5));
        if (was_unmet || !any_served_lacks(e, best)) break;
    }
    anchor_beams(e, best, goal);
}

/* Returns whether the alternative took the best's place. */
static int joint_alternative_turn(irs_engine *e, tracker *tracker, int effort) {
    enum { TURNS = 12 };
    goal goal = e->strategy->goal;
    lineage *line = &tracker->main;
    candidate *other = &line->alternative;
    int turn = line->alternative_age++;
    if (turn == 0) joint_propose(e, other, &line->best, line->proposals++);
    apply_pattern(&e->model, other);
    double faint = smaller(1, first_eve_gain(e, other) * pow(10, turn));
    if (turn == 0) reset_free_beams(e, other, goal, faint);
    else realign_wanted_rx(other, &e->rates.free, &e->model);
    if (wants_grid(e) && turn == TURNS - 3) quantise(e, other, goal, 2, 4 * effort);
    other->value = -INFINITY;
    climb(e, other, goal,
          faint < 1 || turn == 0 ? long_blocks(8 * effort, 1e-4, faint) : smoothed(8 * effort, 1e-3, 1e-4));
    if (faint == 1 && turn > 1 && other->value > -INFINITY) {
        if (other->on_grid) walk(e, other, goal, effort);
        prune(e, other, goal);
    }
    anchor_beams(e, other, goal);
    int won = (other->on_grid || !wants_grid(e)) && keep_better(e, &line->best, other, ALTERNATIVE_MARGIN);
    if (won || turn + 1 == TURNS) line->alternative_age = 0;
    return won;
}

static const strategy JOINT_SEARCH = {
    .goal = JOINT_RATE,
    .from_cold = joint_from_cold,
    .from_warm = joint_from_warm,
    .unchanged = joint_unchanged,
    .deferred = joint_alternative_turn,
    .report = report_rates,
};
