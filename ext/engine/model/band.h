/* One subcarrier's channel, at unit noise and unit power, and the passes over its N elements. */
#pragma once
#include "base/budget.h"
#include "model/surface.h"

/* Past this, products of gains could overflow. No radio comes near. */
#define LARGEST_ENERGY 1e60

typedef struct {
    const receivers *who;
    budget *meter; /* is charged for the work on this band */
    int M, N, cascaded;
    cmat G, reflected, cascade, direct;
    double *energy, *direct_energy; /* of each receiver's link from the surface, and from the station */
    double *strength;               /* its mean gain under random phases */
    cmat H, gram, H_gradient;       /* under the pattern that is applied */
    cmat metric;                    /* see update_metric */
    int metric_ready;
} band;

static band take_band(arena *from, const irs_problem *p, const receivers *who, budget *meter) {
    band b = {.who = who, .meter = meter, .M = p->M, .N = p->N, .cascaded = p->cascaded};
    b.G = take_matrix(from, p->cascaded ? 0 : p->N, p->M);
    b.reflected = take_matrix(from, p->cascaded ? 0 : p->N, who->lanes);
    b.cascade = take_matrix(from, p->cascaded ? (size_t)p->N * p->M : 0, who->lanes);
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
INLINE int load_receivers(const receivers *who, cmat to, int length, const void *from, int is_double, int f,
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
    for (int i = first; i < first + count; i++)
        if (!(energy[i] < LARGEST_ENERGY)) return 0;
    return 1;
}

INLINE int load_arrays(band *b, const void *const *array, int is_double, int f) {
    const receivers *who = b->who;
    int M = b->M, N = b->N;
    double station = 1;
    if (!b->cascaded) {
        for (int i = 0; i < N * M; i++)
            set_entry(b->G, 0, i, read_value(array[IRS_G], (size_t)f * N * M + i, is_double));
        station = inner_rows(b->G, b->G, N) / N;
        if (!(station < LARGEST_ENERGY)) return IRS_G;
    }
    cmat to = b->cascaded ? b->cascade : b->reflected;
    int users = b->cascaded ? IRS_CASCADED_USERS : IRS_USERS, length = b->cascaded ? N * M : N;
    for (int eve = 0; eve < 2; eve++) {
        int first = eve ? who->first_eve : 0, count = eve ? who->rows - who->users : who->users;
        int direct = IRS_DIRECT_USERS + eve;
        if (!load_receivers(who, to, length, array[users + eve], is_double, f, first, count, b->energy))
            return users + eve;
        if (!load_receivers(who, b->direct, M, array[direct], is_double, f, first, count, b->direct_energy))
            return direct;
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
    if (b->cascaded) return lanes(b->cascade, n * b->M + m, first);
    return cv_mul(cv_splat(entry(b->G, n, m)), lanes(b->reflected, n, first));
}

INLINE double pass_cost(const band *b) { return 100 + b->N * (3 + 0.14 * b->M * b->who->lanes); }

/* `width` antennas at once: their sums stay in registers, and each element's row is loaded once. */
INLINE void reflect_block(band *b, cmat reflections, int m, int first, const int width) {
    cvec sum[5];
    UNROLLED(j, width) {
        sum[j] = lanes(b->direct, m + j, first);
    }
    for (int n = 0; n < b->N; n++) {
        cvec x = cv_splat(entry(reflections, 0, n));
        if (b->cascaded) {
            UNROLLED(j, width) {
                sum[j] = cv_add_mul(sum[j], x, element_path(b, n, m + j, first));
            }
        } else {
            cvec row = cv_mul(x, lanes(b->reflected, n, first));
            UNROLLED(j, width) {
                sum[j] = cv_add_mul(sum[j], cv_splat(entry(b->G, n, m + j)), row);
            }
        }
    }
    UNROLLED(j, width) {
        set_lanes(b->H, m + j, first, sum[j]);
    }
}

/* gram = (H @ H.conj().T).T */
static void update_gram(band *b) { multiply(b->gram, b->H, b->H, b->who->rows, b->M, ADJOINT_A); }

/* H = direct + (users * x) @ G, or direct + x @ cascaded */
static void reflect(band *b, const surface *s) {
    EACH_VECTOR(first, b->who->lanes) {
        int m = 0;
        for (; m + 5 <= b->M; m += 5) reflect_block(b, s->x, m, first, 5);
        if (m + 4 <= b->M) {
            reflect_block(b, s->x, m, first, 4);
            m += 4;
        }
        if (m + 2 <= b->M) {
            reflect_block(b, s->x, m, first, 2);
            m += 2;
        }
        if (m < b->M) reflect_block(b, s->x, m, first, 1);
    }
    update_gram(b);
    b->meter->work += pass_cost(b);
}

INLINE void gradient_block(const band *b, cmat x_gradient, int n, const int width) {
    cvec sum[4];
    UNROLLED(j, width) {
        sum[j] = cv_zero();
    }
    EACH_VECTOR(first, b->who->lanes) {
        cvec inner[4];
        UNROLLED(j, width) {
            inner[j] = cv_zero();
        }
        if (b->cascaded) {
            for (int m = 0; m < b->M; m++) {
                UNROLLED(j, width) {
                    sum[j] = cv_add_mul(sum[j], lanes(b->H_gradient, m, first),
                                        cv_conj(element_path(b, n + j, m, first)));
                }
            }
            continue;
        }
        for (int m = 0; m < b->M; m++) {
            UNROLLED(j, width) {
                inner[j] = cv_add_mul(inner[j], lanes(b->H_gradient, m, first),
                                      cv_conj(cv_splat(entry(b->G, n + j, m))));
            }
        }
        UNROLLED(j, width) {
            sum[j] = cv_add_mul(sum[j], inner[j], cv_conj(lanes(b->reflected, n + j, first)));
        }
    }
    UNROLLED(j, width) {
        set_entry(x_gradient, 0, n + j, cx_add(entry(x_gradient, 0, n + j), cv_total(sum[j])));
    }
}

/* x_gradient += einsum("im,inm->n", H_gradient, cascaded.conj()). Complex gradients are ∂f/∂conj(·). */
static void add_element_gradient(const band *b, surface *s) {
    int n = 0;
    for (; n + 4 <= b->N; n += 4) gradient_block(b, s->x_gradient, n, 4);
    for (; n < b->N; n++) gradient_block(b, s->x_gradient, n, 1);
    b->meter->work += pass_cost(b);
}

/* Follows a change in element n's reflection, without a pass over the others. */
static void shift_element(band *b, int n, cx change) {
    for (int m = 0; m < b->M; m++) {
        EACH_VECTOR(first, b->who->lanes) {
            set_lanes(b->H, m, first,
                      cv_add_mul(lanes(b->H, m, first), cv_splat(change), element_path(b, n, m, first)));
        }
    }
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
                cx left = cx_scale(entry(b->G, n, m), cx_power(entry(s->x, 0, n)));
                sum = cv_add_mul(sum, cv_splat(left), cv_conj(lanes(b->G, n, first)));
            }
            set_lanes(b->metric, m, first, sum);
        }
        /* G's rows are not padded, so the last load ran into the next row. */
        for (int spare = M; spare < Mp; spare++) set_entry(b->metric, m, spare, (cx){0, 0});
    }
    b->meter->work += 0.4 * b->N * M * Mp;
}
