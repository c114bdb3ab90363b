/* The rates of packets that are coded across all subcarriers, against the best of several Eves, and their
 * gradient. Each Eve combines her antennas as well as can be done, and may first cancel the other streams. */
#pragma once
#include "beams/beams.h"
#include "rates/rate.h"

/* Row k of each is about user k's stream. Only its user's lane is used, and each Eve's first. */
typedef struct {
    double *sinr;
    double *per_rest; /* 1 / (noise + interference), at receivers of one antenna */
    cmat combiner;    /* at an Eve of several: her inverse covariance, times what she gets from the stream */
} joint_band;

typedef struct {
    joint_band *bands;
    double *capacity, *dispersion;       /* means over the bands of ln(1 + γ) and V, laid out as `sinr` is */
    double *by_capacity, *by_dispersion; /* the secrecy rate's derivatives by those */
    double eve_lanes[RECEIVER_SLOTS];
    double user_rate[RECEIVER_SLOTS], rate[RECEIVER_SLOTS]; /* the second is less the leak */
} joint;

/* The rows of the beams that are sent. */
typedef struct {
    const int *users;
    int count, noise_beams;
} streams;

static joint_band take_joint_band(arena *from, const receivers *who) {
    joint_band jb = {.sinr = take_reals(from, who->users * who->lanes)};
    jb.per_rest = take_reals(from, who->users * who->lanes);
    jb.combiner = take_matrix(from, who->eve_antennas > 1 ? who->users : 0, who->lanes);
    return jb;
}

static void take_joint(joint *j, arena *from, const model *m) {
    const receivers *who = &m->who;
    TAKE_EACH(from, j->bands, m->F, take_joint_band(from, who));
    double **means[] = {&j->capacity, &j->dispersion, &j->by_capacity, &j->by_dispersion};
    for (int i = 0; i < 4; i++) *means[i] = take_reals(from, who->users * who->lanes);
    for (int i = who->first_eve; i < who->rows; i++) j->eve_lanes[i] = 1;
}

/* Whether the lanes from `first` hold user k or any Eve. */
INLINE int concerns(const receivers *who, int k, int first) {
    return first + LANES > who->first_eve || (unsigned)(k - first) < LANES;
}

/* A covariance as L D Lᴴ. It is built by rank-one updates, so that strong interference cannot swamp the
 * noise. */
typedef struct {
    cx lower[IRS_MAX_EVE_ROWS][IRS_MAX_EVE_ROWS];
    double diagonal[IRS_MAX_EVE_ROWS];
} covariance;

static void add_interferer(covariance *C, int size, cmat received, int row, int first) {
    cx z[IRS_MAX_EVE_ROWS];
    double weight = 1;
    for (int i = 0; i < size; i++) z[i] = entry(received, row, first + i);
    for (int i = 0; i < size; i++) {
        double grown = C->diagonal[i] + weight * cx_power(z[i]), share = weight / grown;
        cx step = cx_scale(cx_conj(z[i]), share);
        weight = share * C->diagonal[i];
        C->diagonal[i] = grown;
        for (int below = i + 1; below < size; below++) {
            z[below] = cx_sub(z[below], cx_mul(z[i], C->lower[below][i]));
            C->lower[below][i] = cx_add(C->lower[below][i], cx_mul(step, z[below]));
        }
    }
}

/* Returns zᴴ C⁻¹ z for row k of `received`, and leaves C⁻¹ z in that row of `combiner`. */
static double combine(const covariance *C, int size, cmat received, cmat combiner, int k, int first) {
    cx u[IRS_MAX_EVE_ROWS];
    double sinr = 0;
    for (int i = 0; i < size; i++) {
        u[i] = entry(received, k, first + i);
        for (int above = 0; above < i; above++) u[i] = cx_sub(u[i], cx_mul(C->lower[i][above], u[above]));
        sinr += cx_power(u[i]) / C->diagonal[i];
    }
    for (int i = size - 1; i >= 0; i--) {
        u[i] = cx_scale(u[i], 1 / C->diagonal[i]);
        for (int below = i + 1; below < size; below++)
            u[i] = cx_sub(u[i], cx_mul_conj(u[below], C->lower[below][i]));
        set_entry(combiner, k, first + i, u[i]);
    }
    return sinr;
}

/* The SINRs at the Eve whose antennas start in lane `first`. */
static void hear_at_array(joint_band *jb, const receivers *who, cmat received, streams sent, double noise,
                          int first) {
    int size = who->eve_antennas;
    covariance C;
    for (int s = 0; s < sent.count; s++) {
        if (s == 0 || !who->eve_cancels) {
            for (int i = 0; i < size; i++) {
                C.diagonal[i] = noise;
                memset(C.lower[i], 0, i * sizeof(cx));
            }
            for (int a = 0; a < sent.noise_beams; a++)
                add_interferer(&C, size, received, who->users + a, first);
            for (int other = 0; other < sent.count && !who->eve_cancels; other++)
                if (other != s) add_interferer(&C, size, received, sent.users[other], first);
        }
        int k = sent.users[s];
        jb->sinr[k * who->lanes + first] = combine(&C, size, received, jb->combiner, k, first);
    }
}

static void hear_band(joint_band *jb, const receivers *who, const double *eve_lanes, cmat received,
                      streams sent, double eve_extra_noise) {
    EACH_VECTOR(first, who->lanes) {
        vec eve = load(eve_lanes + first), noise = 1 + eve * eve_extra_noise;
        vec hears_data = 1 - eve * (double)who->eve_cancels, single = eve * (double)(who->eve_antennas == 1);
        /* The other streams' power is summed from both sides, since taking a strong one away would cancel. */
        vec power[IRS_MAX_USERS], later[IRS_MAX_USERS], sum = {0}, earlier = {0};
        for (int a = 0; a < sent.noise_beams; a++) noise += cv_power(lanes(received, who->users + a, first));
        for (int s = sent.count - 1; s >= 0; s--) {
            later[s] = sum;
            sum += power[s] = cv_power(lanes(received, sent.users[s], first));
        }
        for (int s = 0; s < sent.count; earlier += power[s++]) {
            int k = sent.users[s];
            if (!concerns(who, k, first)) continue;
            vec per_rest = (unit(k, first) + single) * reciprocal(noise + hears_data * (earlier + later[s]));
            store(jb->per_rest + k * who->lanes + first, per_rest);
            store(jb->sinr + k * who->lanes + first, power[s] * per_rest);
        }
    }
    for (int first = who->first_eve; who->eve_antennas > 1 && first < who->rows; first += who->eve_antennas)
        hear_at_array(jb, who, received, sent, 1 + eve_extra_noise, first);
}

static void average_bands(joint *j, const model *m, int k) {
    EACH_VECTOR(first, m->who.lanes) {
        if (!concerns(&m->who, k, first)) continue;
        int at = k * m->who.lanes + first;
        vec capacity = {0}, dispersion = {0};
        for (int f = 0; f < m->F; f++) {
            vec sinr = load(j->bands[f].sinr + at);
            capacity += vlog1p(sinr);
            dispersion += 2 * sinr * reciprocal(1 + sinr);
        }
        store(j->capacity + at, capacity / (double)m->F);
        store(j->dispersion + at, dispersion / (double)m->F);
    }
}

/* User k's rate and its leak to the best Eve, from the means. */
static void rate_of_packet(joint *j, const receivers *who, int k, softening soft, int against_eve) {
    const double *capacity = j->capacity + k * who->lanes, *dispersion = j->dispersion + k * who->lanes;
    double *by_capacity = j->by_capacity + k * who->lanes, *by_dispersion = j->by_dispersion + k * who->lanes;
    double penalty = soft.penalty_share * who->user_penalty, root = sqrt(dispersion[k] + 1e-40);
    j->rate[k] = j->user_rate[k] = capacity[k] - penalty * root;
    by_capacity[k] = 1;
    by_dispersion[k] = -penalty / (2 * root);
    if (!against_eve) return;

    double leak[IRS_MAX_EVE_ROWS], share[IRS_MAX_EVE_ROWS];
    penalty = soft.penalty_share * who->eve_penalty;
    leak[0] = 0;
    for (int eve = 0, i = who->first_eve; eve < who->eves; eve++, i += who->eve_antennas) {
        root = sqrt(dispersion[i] + soft.smoothing + 1e-40);
        leak[eve] = capacity[i] + penalty * (root - sqrt(soft.smoothing));
        by_dispersion[i] = penalty / (2 * root);
    }
    j->rate[k] -= soft_maximum(leak, who->eves, blur_of(soft), share);
    for (int eve = 0, i = who->first_eve; eve < who->eves; eve++, i += who->eve_antennas) {
        by_capacity[i] = -share[eve];
        by_dispersion[i] *= -share[eve];
    }
}

INLINE double joint_cost(const receivers *who, streams sent) {
    int antennas = who->eve_antennas, factors = who->eve_cancels ? 1 : sent.count;
    return 30 + 3 * sent.count * who->lanes +
           (antennas > 1) * 4 * (who->rows - who->users) * antennas * factors * sent.count;
}

/* Sets the rates of the streams that are sent, from each band's `received`. */
static void joint_rates(joint *j, const model *m, const beam_set *beams, streams sent, softening soft,
                        int against_eve) {
    for (int f = 0; f < m->F; f++)
        hear_band(j->bands + f, &m->who, j->eve_lanes, beams[f].received, sent, soft.eve_extra_noise);
    for (int s = 0; s < sent.count; s++) {
        average_bands(j, m, sent.users[s]);
        rate_of_packet(j, &m->who, sent.users[s], soft, against_eve);
    }
    m->bands->meter->work += m->F * joint_cost(&m->who, sent);
}

/* The derivative of user k's secrecy rate, times F, by its stream's SINRs in one band. */
INLINE vec by_sinr(const joint *j, const joint_band *jb, int at) {
    vec inverse = reciprocal(1 + load(jb->sinr + at));
    return (load(j->by_capacity + at) + 2 * load(j->by_dispersion + at) * inverse) * inverse;
}

/* With u the combiner, γ moves by u along its own stream's z, and by -u (uᴴ z) along an interferer's. */
static void add_array_gradient(cmat Y_gradient, const joint_band *jb, const receivers *who, cmat received,
                               streams sent, int k, int first, double slope) {
    int end = first + who->eve_antennas;
    for (int s = 0; s < sent.count + sent.noise_beams; s++) {
        int row = s < sent.count ? sent.users[s] : who->users + s - sent.count;
        if (who->eve_cancels && row != k && s < sent.count) continue;
        cx along = {row == k, 0};
        for (int i = first; i < end && row != k; i++)
            along = cx_sub(along, cx_mul_conj(entry(received, row, i), entry(jb->combiner, k, i)));
        for (int i = first; i < end; i++) {
            cx step = cx_mul(entry(jb->combiner, k, i), cx_scale(along, slope));
            set_entry(Y_gradient, row, i, cx_add(entry(Y_gradient, row, i), step));
        }
    }
}

/* The gradient of Σ slope[k] rate[k] by band f's `received`. */
static void joint_reverse(const joint *j, const model *m, int f, cmat received, streams sent,
                          const double *slope, cmat Y_gradient) {
    const receivers *who = &m->who;
    const joint_band *jb = j->bands + f;
    clear_rows(Y_gradient, who->users + sent.noise_beams);
    EACH_VECTOR(first, who->lanes) {
        vec by_signal[IRS_MAX_USERS], by_rest[IRS_MAX_USERS], by_noise = {0};
        vec hears_data = 1 - load(j->eve_lanes + first) * (double)who->eve_cancels;
        for (int s = 0; s < sent.count; s++) {
            int k = sent.users[s], at = k * who->lanes + first;
            by_signal[s] = by_rest[s] = splat(0);
            if (!concerns(who, k, first)) continue;
            by_signal[s] = slope[k] / m->F * by_sinr(j, jb, at) * load(jb->per_rest + at);
            by_noise += by_rest[s] = -by_signal[s] * load(jb->sinr + at);
        }
        for (int s = 0; s < sent.count; s++) {
            vec by_power = by_signal[s] + hears_data * (by_noise - by_rest[s]);
            set_lanes(Y_gradient, sent.users[s], first,
                      cv_scale(lanes(received, sent.users[s], first), by_power));
        }
        for (int row = who->users; row < who->users + sent.noise_beams; row++)
            set_lanes(Y_gradient, row, first, cv_scale(lanes(received, row, first), by_noise));
    }
    for (int first = who->first_eve; who->eve_antennas > 1 && first < who->rows; first += who->eve_antennas) {
        for (int s = 0; s < sent.count; s++) {
            int k = sent.users[s];
            add_array_gradient(Y_gradient, jb, who, received, sent, k, first,
                               slope[k] / m->F * by_sinr(j, jb, k * who->lanes + first)[0]);
        }
    }
    m->bands->meter->work += joint_cost(who, sent);
}
