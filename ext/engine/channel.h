/* The passes over all N elements: loading an estimate, the effective channel, and its gradient. */
#pragma once
#include "workspace.h"

/* Past this, products of gains could overflow. No radio comes near. */
#define LARGEST_ENERGY 1e60

INLINE cx read_value(const void *array, size_t index, int is_double) {
    cx value;
    float single[2];
    if (is_double) {
        memcpy(&value, (const char *)array + sizeof value * index, sizeof value);
        return value;
    }
    memcpy(single, (const char *)array + sizeof single * index, sizeof single);
    return (cx){single[0], single[1]};
}

/* Loads `count` receivers' rows into lanes from `first`, scaled to unit noise; adds up their energies. */
INLINE int load_receivers(irs_engine *e, cmat to, int length, const void *from, int is_double, int first,
                          int count, double *energy) {
    for (int i = 0; i < count; i++) {
        double gain = e->gain[first + i];
        for (int n = 0; n < length; n++) {
            cx value = from ? read_value(from, (size_t)i * length + n, is_double) : (cx){0, 0};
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

INLINE int load_arrays(irs_engine *e, const void *const *array, int is_double) {
    int M = e->M, N = e->N, K = e->K, cascaded = e->problem.cascaded;
    double station = 1, direct[RECEIVER_SLOTS];
    if (!cascaded) {
        for (int i = 0; i < N * M; i++) set_entry(e->G, 0, i, read_value(array[IRS_G], i, is_double));
        station = inner_rows(e->G, e->G, N) / N;
        if (!(station < LARGEST_ENERGY)) return IRS_G;
    }
    cmat to = cascaded ? e->cascade : e->reflected;
    int users = cascaded ? IRS_CASCADED_USERS : IRS_USERS, length = cascaded ? N * M : N;
    for (int eve = 0; eve < 2; eve++) {
        int first = eve ? K : 0, count = eve ? 1 : K;
        if (!load_receivers(e, to, length, array[users + eve], is_double, first, count, e->energy))
            return users + eve;
        if (!load_receivers(e, e->direct, M, array[IRS_DIRECT_USERS + eve], is_double, first, count, direct))
            return IRS_DIRECT_USERS + eve;
    }
    e->has_direct = 0;
    for (int i = 0; i <= K; i++) {
        e->strength[i] = station * e->energy[i] + direct[i];
        e->has_direct |= direct[i] > 0 && (i < K || e->against_eve);
        if (!(e->strength[i] < LARGEST_ENERGY)) return users + (i == K);
    }
    return -1;
}

static int load_channel(irs_engine *e, const irs_channel *channel) {
    e->metric_ready = 0;
    return channel->is_double ? load_arrays(e, channel->array, 1) : load_arrays(e, channel->array, 0);
}

/* What element n adds to antenna m's channel, for a reflection of 1. */
INLINE cvec element_path(const irs_engine *e, int n, int m, int first) {
    if (e->problem.cascaded) return lanes(e->cascade, n * e->M + m, first);
    return cv_mul(cv_splat(entry(e->G, n, m)), lanes(e->reflected, n, first));
}

INLINE double pass_cost(const irs_engine *e) { return 100 + e->N * (3 + 0.14 * e->M * e->Rp); }

/* `width` antennas at once: their sums stay in registers, and each element's row is loaded once. */
INLINE void reflect_block(irs_engine *e, int m, int first, const int width) {
    cvec sum[5];
    UNROLLED(j, width) {
        sum[j] = lanes(e->direct, m + j, first);
    }
    for (int n = 0; n < e->N; n++) {
        cvec x = cv_splat(entry(e->x, 0, n));
        if (e->problem.cascaded) {
            UNROLLED(j, width) {
                sum[j] = cv_add_mul(sum[j], x, element_path(e, n, m + j, first));
            }
        } else {
            cvec row = cv_mul(x, lanes(e->reflected, n, first));
            UNROLLED(j, width) {
                sum[j] = cv_add_mul(sum[j], cv_splat(entry(e->G, n, m + j)), row);
            }
        }
    }
    UNROLLED(j, width) {
        set_lanes(e->H, m + j, first, sum[j]);
    }
}

/* gram = (H @ H.conj().T).T */
static void update_gram(irs_engine *e) { multiply(e->gram, e->H, e->H, e->K + 1, e->M, ADJOINT_A); }

/* H = direct + (users * x) @ G, or direct + x @ cascaded */
static void reflect(irs_engine *e) {
    EACH_VECTOR(first, e->Rp) {
        int m = 0;
        for (; m + 5 <= e->M; m += 5) reflect_block(e, m, first, 5);
        if (m + 4 <= e->M) {
            reflect_block(e, m, first, 4);
            m += 4;
        }
        if (m + 2 <= e->M) {
            reflect_block(e, m, first, 2);
            m += 2;
        }
        if (m < e->M) reflect_block(e, m, first, 1);
    }
    update_gram(e);
    e->work += pass_cost(e);
}

INLINE void gradient_block(irs_engine *e, int n, const int width) {
    cvec sum[4];
    UNROLLED(j, width) {
        sum[j] = cv_zero();
    }
    EACH_VECTOR(first, e->Rp) {
        cvec inner[4];
        UNROLLED(j, width) {
            inner[j] = cv_zero();
        }
        if (e->problem.cascaded) {
            for (int m = 0; m < e->M; m++) {
                UNROLLED(j, width) {
                    sum[j] = cv_add_mul(sum[j], lanes(e->H_gradient, m, first),
                                        cv_conj(element_path(e, n + j, m, first)));
                }
            }
            continue;
        }
        for (int m = 0; m < e->M; m++) {
            UNROLLED(j, width) {
                inner[j] = cv_add_mul(inner[j], lanes(e->H_gradient, m, first),
                                      cv_conj(cv_splat(entry(e->G, n + j, m))));
            }
        }
        UNROLLED(j, width) {
            sum[j] = cv_add_mul(sum[j], inner[j], cv_conj(lanes(e->reflected, n + j, first)));
        }
    }
    UNROLLED(j, width) {
        set_entry(e->x_gradient, 0, n + j, cv_total(sum[j]));
    }
}

/* x_gradient = einsum("im,inm->n", H_gradient, cascaded.conj()). Complex gradients are ∂f/∂conj(·). */
static void pull_back(irs_engine *e) {
    int n = 0;
    for (; n + 4 <= e->N; n += 4) gradient_block(e, n, 4);
    for (; n < e->N; n++) gradient_block(e, n, 1);
    e->work += pass_cost(e);
}

/* Gives element n a new reflection, without a pass over the others. */
static void change_element(irs_engine *e, int n, cx reflection) {
    cvec change = cv_splat(cx_sub(reflection, entry(e->x, 0, n)));
    set_entry(e->x, 0, n, reflection);
    for (int m = 0; m < e->M; m++) {
        EACH_VECTOR(first, e->Rp) {
            set_lanes(e->H, m, first,
                      cv_add_mul(lanes(e->H, m, first), change, element_path(e, n, m, first)));
        }
    }
    update_gram(e);
}

/* How far the effective channel is from `before`: the worst receiver's squared relative error, leaving
 * out its common phase. */
static double channel_change(const irs_engine *e, cmat before) {
    double worst = 0;
    EACH_VECTOR(first, e->Rp) {
        cvec overlap = cv_zero();
        vec energy = {0};
        for (int m = 0; m < e->M; m++) {
            cvec now = lanes(e->H, m, first), then = lanes(before, m, first);
            overlap = cv_add_mul(overlap, now, cv_conj(then));
            energy += cv_power(now) + cv_power(then);
        }
        for (int lane = 0; lane < LANES && first + lane < e->K + e->against_eve; lane++) {
            double size = sqrt(cv_power(overlap)[lane]);
            /* A receiver that the surface has nulled is measured against its typical strength. */
            double typical = larger(energy[lane] / 2, e->strength[first + lane]);
            if (typical > 0) worst = larger(worst, (energy[lane] - 2 * size) / typical);
        }
    }
    return worst;
}
