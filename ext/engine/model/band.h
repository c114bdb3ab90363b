/* One subcarrier's channel, at unit noise and unit power, and the passes over its N elements. */
#pragma once
#include "base/budget.h"
#include "model/cascade.h"
#include "model/factors.h"
#include "model/surface.h"

/* Past this, products of gains could overflow. No radio comes near. */
#define LARGEST_ENERGY 1e60

typedef struct {
    const receivers *who;
    budget *meter; /* is charged for the work on this band */
    int M, N, cascaded;
    cascade cascade; /* one or the other */
    factors factors;
    cmat direct;
    double *energy, *direct_energy; /* of each receiver's link from the surface, and from the station */
    double *strength;               /* its mean gain under random phases */
    cmat H, gram, H_gradient;       /* under the pattern that is applied */
    cmat metric;                    /* see update_metric */
    int metric_ready;
    int few_paths; /* has_few_paths(), at the last cold search */
} band;

static band take_band(arena *from, const irs_problem *p, const receivers *who, budget *meter) {
    band b = {.who = who, .meter = meter, .M = p->M, .N = p->N, .cascaded = p->cascaded};
    if (p->cascaded) b.cascade = take_cascade(from, p->M, p->N, who->rows);
    else b.factors = take_factors(from, p->M, p->N, who);
    b.direct = take_matrix(from, p->M, who->lanes);
    b.energy = take_reals(from, who->lanes);
    b.direct_energy = take_reals(from, who->lanes);
    b.strength = take_reals(from, who->lanes);
    b.H = take_matrix(from, p->M, who->lanes);
    b.gram = take_matrix(from, who->rows, who->lanes);
    b.H_gradient = take_matrix(from, p->M, who->lanes);
    b.metric = take_matrix(from, p->M, padded(p->M));
    return b;
}

/* Loads subcarrier f of `count` receivers into lanes from `first`, and adds up their energies. */
INLINE void load_receivers(const receivers *who, cmat to, int length, const void *from, int is_double, int f,
                           int first, int count, double *energy) {
    for (int i = 0; i < count; i++) {
        double gain = who->gain[first + i];
        size_t start = ((size_t)f * count + i) * length;
        for (int n = 0; n < length; n++) {
            cx value = from ? read_value(from, start + n, is_double) : (cx){0, 0};
            set_entry(to, n, first + i, cx_scale(value, gain));
        }
    }
    for (int lane = first / LANES * LANES; lane < first + count; lane += LANES) {
        vec sum = {0};
        for (int n = 0; n < length; n++) sum += cv_power(lanes(to, n, lane));
        store(energy + lane, sum);
    }
}

INLINE int is_plausible(const double *energy, int first, int count) {
    for (int i = first; i < first + count; i++)
        if (!(energy[i] < LARGEST_ENERGY)) return 0;
    return 1;
}

INLINE int load_arrays(band *b, const void *const *array, const int is_double, int f) {
    const receivers *who = b->who;
    int M = b->M, N = b->N, users = b->cascaded ? IRS_CASCADED_USERS : IRS_USERS;
    if (!b->cascaded) load_station(&b->factors, array[IRS_G], is_double, (size_t)f * N * M);
    double station = b->cascaded ? 1 : b->factors.station;
    if (!(station < LARGEST_ENERGY)) return IRS_G;
    for (int eve = 0; eve < 2; eve++) {
        int first = eve ? who->first_eve : 0, count = eve ? who->rows - who->users : who->users;
        int direct = IRS_DIRECT_USERS + eve;
        const char *links = array[users + eve];
        if (b->cascaded) {
            size_t start = (size_t)f * count * N * M * (is_double ? 16 : 8);
            load_cascade(&b->cascade, who, links ? links + start : NULL, is_double, first, count, b->energy);
        } else {
            load_receivers(who, b->factors.reflected, N, links, is_double, f, first, count, b->energy);
        }
        if (!is_plausible(b->energy, first, count)) return users + eve;
        load_receivers(who, b->direct, M, array[direct], is_double, f, first, count, b->direct_energy);
        if (!is_plausible(b->direct_energy, first, count)) return direct;
    }
    for (int i = 0; i < who->rows; i++) {
        b->strength[i] = station * b->energy[i] + b->direct_energy[i];
        if (!(b->strength[i] < LARGEST_ENERGY)) return users + is_eve(who, i);
    }
    return -1;
}

/* Loads subcarrier f. Returns -1, or the array that is not finite or absurdly large. */
static int load_band(band *b, const irs_channel *channel, int f) {
    b->metric_ready = 0;
    return channel->is_double ? load_arrays(b, channel->array, 1, f) : load_arrays(b, channel->array, 0, f);
}

/* What element n adds to antenna m's channel, for a reflection of 1. */
INLINE cvec element_path(const band *b, int n, int m, int first) {
    if (!b->cascaded)
        return cv_mul(cv_splat(entry(b->factors.G, n, m)), lanes(b->factors.reflected, n, first));
    cvec paths = cv_zero();
    UNROLLED(lane, LANES) {
        cx path = first + lane < b->who->rows ? cascade_path(&b->cascade, n, first + lane, m) : (cx){0, 0};
        paths.re[lane] = path.re, paths.im[lane] = path.im;
    }
    return paths;
}

/* Whether the elements' paths leave the antennas in nearly one direction, as when G has one strong path. */
static int has_few_paths(const band *b) {
    enum { PAIRS = 8 };
    vec alike = {0}, energy = {0};
    for (int pair = 0; pair < PAIRS; pair++) {
        int n = pair * b->N / (2 * PAIRS), other = b->N - 1 - n * 7 / 9;
        cvec overlap = cv_zero();
        vec own = {0}, others = {0};
        for (int m = 0; m < b->M; m++) {
            cvec path = element_path(b, n, m, 0), other_path = element_path(b, other, m, 0);
            overlap = cv_add_mul(overlap, path, cv_conj(other_path));
            own += cv_power(path), others += cv_power(other_path);
        }
        alike += cv_power(overlap), energy += own * others;
    }
    /* Paths in random directions are alike by 1 / M. */
    return b->M > 1 && total(alike) > total(energy) * (0.6 + 0.4 / b->M);
}

INLINE double pass_cost(const band *b) { return 100 + b->N * (3 + 0.14 * b->M * b->who->lanes); }

/* gram = (H @ H.conj().T).T */
static void update_gram(band *b) { multiply(b->gram, b->H, b->H, b->who->rows, b->M, ADJOINT_A); }

/* H = direct + (users * x) @ G, or direct + x @ cascaded */
static void reflect(band *b, const surface *s) {
    copy_rows(b->H, b->direct, b->M);
    if (b->cascaded) add_cascade_exactly(&b->cascade, s->x, b->H);
    else add_factors_exactly(&b->factors, s->x, b->H);
    update_gram(b);
    b->meter->work += pass_cost(b);
}

/* H += step @ cascaded, for the `count` listed receivers at least. It is in single precision, so its error
 * is in proportion to the step. */
static void add_reflected(band *b, cfmat step, const int *listed, int count, cmat H) {
    if (b->cascaded) add_cascade_roughly(&b->cascade, step, H);
    else add_factors_roughly(&b->factors, step, listed, count, H);
    b->meter->work += pass_cost(b);
}

/* out = einsum("im,inm->n", weights, cascaded.conj()) over receivers `first` to `end`, in single precision.
 */
static void correlate(band *b, cmat weights, int first, int end, cfmat out) {
    if (b->cascaded) correlate_cascade(&b->cascade, weights, first, end, out);
    else correlate_factors(&b->factors, weights, first, end, out);
}

/* Carries H_gradient through to x_gradient, and adds it there. Complex gradients are ∂f/∂conj(·). */
static void add_element_gradient(band *b, surface *s) {
    correlate(b, b->H_gradient, 0, b->who->rows, s->single);
    EACH_VECTOR(n, b->N) {
        cvec part = {load_wide(s->single.re + n), load_wide(s->single.im + n)};
        set_lanes(s->x_gradient, 0, n, cv_add(lanes(s->x_gradient, 0, n), part));
    }
    b->meter->work += pass_cost(b);
}

/* Follows a change in element n's reflection in H alone, without a pass over the others. */
static void add_element(band *b, int n, cx change) {
    for (int m = 0; m < b->M; m++) {
        EACH_VECTOR(first, b->who->lanes) {
            set_lanes(b->H, m, first,
                      cv_add_mul(lanes(b->H, m, first), cv_splat(change), element_path(b, n, m, first)));
        }
    }
}

static void shift_element(band *b, int n, cx change) {
    add_element(b, n, change);
    update_gram(b);
}

/* metric = (Gᴴ diag(|x|²) G).T, by which a beam's length gives its share of a channel error. */
static void update_metric(band *b, const surface *s) {
    if (b->metric_ready && s->equal_amplitudes) return;
    int M = b->M, Mp = padded(M);
    b->metric_ready = 1;
    clear_rows(b->metric, M);
    if (b->cascaded) {
        double energy = inner_rows(s->x, s->x, 1);
        for (int m = 0; m < M; m++) set_entry(b->metric, m, m, (cx){energy, 0});
        return;
    }
    for (int m = 0; m < M; m++) {
        EACH_VECTOR(first, Mp) {
            cvec sum = cv_zero();
            for (int n = 0; n < b->N; n++) {
                cx left = cx_scale(entry(b->factors.G, n, m), cx_power(entry(s->x, 0, n)));
                sum = cv_add_mul(sum, cv_splat(left), cv_conj(lanes(b->factors.G, n, first)));
            }
            set_lanes(b->metric, m, first, sum);
        }
        /* G's rows are not padded, so the last load ran into the next row. */
        for (int spare = M; spare < Mp; spare++) set_entry(b->metric, m, spare, (cx){0, 0});
    }
    b->meter->work += 0.4 * b->N * M * Mp;
}
