/* Starts for a search: whom to serve, and from which phases. */
#pragma once
#include "search/walk.h"

INLINE int can_serve(const irs_engine *e, int user) {
    return e->utility.weight[user] > 0 && e->model.strength[user] > 1e-40;
}

/* Lists the users who could be served but are not, strongest first. */
static int list_waiting(const irs_engine *e, const candidate *c, int *waiting) {
    int count = 0;
    for (int k = 0; k < e->problem.K; k++) {
        if (!can_serve(e, k) || position_of(c, k) >= 0) continue;
        int rank = count++;
        double promise = e->utility.weight[k] * log1p(e->model.strength[k]);
        for (; rank > 0 &&
               e->utility.weight[waiting[rank - 1]] * log1p(e->model.strength[waiting[rank - 1]]) < promise;
             rank--) {
            waiting[rank] = waiting[rank - 1];
        }
        waiting[rank] = k;
    }
    return count;
}

static void serve_strongest(const irs_engine *e, candidate *c, int most) {
    int waiting[IRS_MAX_USERS];
    serve_nobody(c, &e->model.who);
    int count = min_int(list_waiting(e, c, waiting), most);
    for (int s = 0; s < count; s++) add_user(c, &e->model.who, waiting[s]);
    reset_steering(c, &e->model);
}

/* Gives new random phases to about `share` of the elements. */
static void scatter_phases(irs_engine *e, candidate *c, double share) {
    if (e->pattern_given) return;
    leave_grid(&e->model.surface, c);
    for (int n = 0; n < e->problem.N; n++)
        if (random_unit(&e->random) < share) c->v.theta[n] = TWO_PI * random_unit(&e->random);
}

typedef enum { ADD_USER, SWAP_USER, DROP_USER, NEW_PHASES, KINDS_OF_CHANGE } change_kind;

static void apply_change(const irs_engine *e, candidate *c, change_kind kind, int leaver, int joiner) {
    if (kind != ADD_USER) drop_user(c, &e->model.who, leaver);
    if (kind != DROP_USER) add_user(c, &e->model.who, joiner);
    reset_steering(c, &e->model);
}

enum { REMEMBERED_SETS = 32 };

/* The sets of users that a cold search has tried lately. */
typedef struct {
    uint64_t sets[REMEMBERED_SETS];
    unsigned count;
} visits;

static uint64_t served_set(const candidate *c) {
    uint64_t set = 0;
    for (int s = 0; s < c->count; s++) set |= (uint64_t)1 << c->served[s];
    return set;
}

static int count_visits(const visits *seen, const candidate *c) {
    uint64_t set = served_set(c);
    int count = 0;
    for (int i = 0; seen && i < REMEMBERED_SETS; i++) count += seen->sets[i] == set;
    return count;
}

static void note_visit(visits *seen, const candidate *c) {
    seen->sets[seen->count++ % REMEMBERED_SETS] = served_set(c);
}

/* Changes whom an applied candidate serves, if this kind of change applies. The options are ranked by their
 * value under the present pattern. That is only a guide, so lower ranks get a turn too: at random, or if
 * sets are being counted in `seen`, once the others have had theirs. None tried over `most_visits` times is
 * taken. */
static int change_users(irs_engine *e, candidate *c, change_kind kind, const visits *seen, int most_visits) {
    enum { MOST_OPTIONS = 12 };
    int waiting[IRS_MAX_USERS], joiners = list_waiting(e, c, waiting),
                                leavers = kind == ADD_USER ? 1 : c->count;
    if (kind == DROP_USER) joiners = c->count > 1;
    if (kind == NEW_PHASES || !joiners || (kind == ADD_USER && c->count > e->model.rank)) return 0;
    const candidate before = *c;
    move options[MOST_OPTIONS];
    int all = joiners * leavers, count = min_int(all, MOST_OPTIONS), rank = 0, least_visits = REMEMBERED_SETS;
    softening soft = {.smoothing = 1e-2, .penalty_share = 0.5};
    for (int i = 0; i < count; i++) {
        int pick = all > count ? random_below(&e->random, all) : i;
        options[i] = (move){pick % leavers, kind == DROP_USER ? 0 : waiting[pick / leavers], 0};
        apply_change(e, c, kind, options[i].element, options[i].state);
        options[i].score = count > 1 && !is_late(e) ? objective(e, c, NOMINAL_RATE, soft, VALUE_ONLY) : 0;
        int times = count_visits(seen, c);
        options[i].score -= 1e3 * times;
        least_visits = min_int(least_visits, times);
        *c = before;
    }
    if (least_visits > most_visits) return 0;
    while (!seen && rank + 1 < count && random_unit(&e->random) < (e->problem.thorough ? 0.7 : 0.4)) rank++;
    keep_highest(options, count, rank + 1);
    keep_highest(options, rank + 1, rank);
    apply_change(e, c, kind, options[rank].element, options[rank].state);
    return 1;
}

/* Fills `c` with the `index`-th start to try. `seen` may be NULL. */
static void propose_unseen(irs_engine *e, candidate *c, const candidate *best, goal goal, int index,
                           visits *seen) {
    change_kind kind = index % KINDS_OF_CHANGE;
    copy(e, c, best);
    if (goal != LEAST_POWER && kind != NEW_PHASES && !e->pattern_given) apply_pattern(&e->model, c);
    int changed = 0;
    /* With few paths, any set of users that has not been tried comes before one that has. */
    int new_first = seen && e->model.bands->few_paths && kind != NEW_PHASES;
    for (int other = 0; new_first && !changed && other < NEW_PHASES; other++)
        changed = change_users(e, c, (kind + other) % NEW_PHASES, seen, 0);
    if (!changed) changed = goal != LEAST_POWER && change_users(e, c, kind, seen, REMEMBERED_SETS);
    if (seen && changed) note_visit(seen, c);
    /* With few paths, a pattern that suits one set of users says little about another. */
    double for_new_users = e->model.bands->few_paths ? 0.6 : 0.05;
    scatter_phases(e, c, changed ? for_new_users : kind == NEW_PHASES ? 1 : 0.4);
    if (goal == LEAST_POWER || changed) return;
    reset_steering(c, &e->model);
    /* The other family of peaks: leave Eve unnulled, and let the streams jam her. */
    for (int s = 0; e->pattern_given && e->model.rank > 1 && s < c->count; s++)
        c->v.eve_leak[c->served[s]] = 0.2 + random_unit(&e->random);
}

static void propose(irs_engine *e, candidate *c, const candidate *best, goal goal, int index) {
    propose_unseen(e, c, best, goal, index, NULL);
}

/* With few paths only one user can have the strong one, and each choice of that leader makes other peaks.
 * Fills `c` with a start whose phases favour the user of this rank in strength, and which serves `best`'s
 * users beside it, or the strongest if that is NULL. */
static void propose_leader(irs_engine *e, candidate *c, const candidate *best, int rank) {
    const receivers *who = &e->model.who;
    int users[IRS_MAX_USERS];
    serve_nobody(c, who);
    int count = list_waiting(e, c, users), leader = users[rank % count];
    add_user(c, who, leader);
    reset_steering(c, &e->model);
    c->v.eve_leak[leader] = 1;
    scatter_phases(e, c, 1);
    ascend(e, c, NOMINAL_RATE, ALL_PHASES, long_blocks(4, 1e-2, 1e-9));
    if (best) memcpy(users, best->served, (count = best->count) * sizeof(int));
    for (int s = 0; s < count && c->count + who->opposed < e->model.rank; s++)
        if (users[s] != leader) add_user(c, who, users[s]);
    reset_steering(c, &e->model);
}
