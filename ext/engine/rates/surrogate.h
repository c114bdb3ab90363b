/* The paper's Algorithm 1, corrected: a quadratic lower bound on the served users' sum that is tight at the
 * current point, const + Σ (2 Re(conj(L) y) - C |y|²), and its closed-form maximisers. The bound never
 * loses, so neither does a step. Row j of L and C is stream j's. */
#pragma once
#include "beams/beams.h"
#include "rates/rate.h"

typedef struct {
    cmat linear;       /* L */
    double *quadratic; /* C, with the same stride */
    /* Each step's search starts from the last one's result, until forget_steps(). */
    double price;      /* μ */
    double eigenvalue; /* the largest of Aᴴ diag(C) A, as far as the power method has got */
    cfmat eigenvector;
    cmat factor, slots; /* the beam step's, with one stream in each lane */
    cmat Y, H, x;       /* the phase step's */
    cmat best_x;        /* for search/closed_form.h */
} surrogate;

static void take_surrogate(surrogate *sur, arena *from, const receivers *who, int M, int N) {
    sur->linear = take_matrix(from, who->users, who->lanes);
    sur->quadratic = take_reals(from, who->users * who->lanes);
    sur->eigenvector = take_single_matrix(from, 1, N);
    sur->factor = take_matrix(from, who->rows * who->rows, LANES);
    sur->slots = take_matrix(from, who->rows + M, LANES);
    sur->Y = take_matrix(from, who->users, who->lanes);
    sur->H = take_matrix(from, M, who->lanes);
    sur->x = take_matrix(from, 1, padded(N));
    sur->best_x = take_matrix(from, 1, padded(N));
}

INLINE void forget_steps(surrogate *sur) { sur->price = sur->eigenvalue = 0; }

/* An exact null makes the tangent of √V vertical. */
#define LEAST_DISPERSION 1e-14

/* Bounds Σ slope[k] rate[k] at `received`. The slope is 0 in every lane but the served users'. */
static void surrogate_coefficients(surrogate *sur, const receivers *who, cmat received, const double *slope,
                                   double penalty_share) {
    int K = who->users;
    double at_eve = 1, eve_row = 0, eve_others = 0, eve_linear = 0;
    double not_others[IRS_MAX_USERS] = {0}, not_linear[IRS_MAX_USERS] = {0};
    for (int j = 0; j < K; j++) at_eve += cx_power(entry(received, j, who->first_eve));
    for (int k = 0; k < K && who->opposed; k++) {
        double weight = slope[k], leak = cx_power(entry(received, k, who->first_eve));
        double rest = larger(at_eve - leak, 1);
        double tangent = penalty_share * who->eve_penalty / sqrt(larger(2 * leak / at_eve, LEAST_DISPERSION));
        eve_row += weight * (1 + tangent * rest / at_eve) / at_eve;
        eve_others += not_others[k] = weight * (rest - 1) / rest;
        eve_linear += not_linear[k] = weight * (1 + tangent / at_eve);
    }
    EACH_VECTOR(first, who->lanes) {
        vec signal = {0}, rest = splat(1), weight = load(slope + first);
        for (int j = 0; j < K; j++) {
            vec own = unit(j, first), power = cv_power(lanes(received, j, first));
            signal += own * power;
            rest += (1 - own) * power;
        }
        vec whole = signal + rest, eve = unit(who->first_eve, first);
        vec tangent = penalty_share * who->user_penalty *
                      reciprocal_root(vmax(2 * signal / whole, splat(LEAST_DISPERSION)));
        vec row = weight * (signal / rest + tangent * rest / whole) / whole;
        for (int j = 0; j < K; j++) {
            vec own = unit(j, first);
            vec factor =
                weight * (own / rest + (1 - own) * tangent / whole) + eve * (eve_linear - not_linear[j]);
            set_lanes(sur->linear, j, first, cv_scale(lanes(received, j, first), factor));
            store(sur->quadratic + j * who->lanes + first,
                  row + eve * (eve_row + eve_others - not_others[j]));
        }
    }
}

/* Cholesky's factor of √C H Hᴴ √C + μ I, with the reciprocals of its diagonal. */
static void factor_at_price(cmat factor, const band *b, const vec *root, double price) {
    int R = b->who->rows;
    for (int j = 0; j < R; j++) {
        vec diagonal = root[j] * root[j] * entry(b->gram, j, j).re + price;
        for (int k = 0; k < j; k++) diagonal -= cv_power(slot(factor, j * R + k));
        vec inverse = reciprocal_root(vmax(diagonal, splat(price)));
        set_slot(factor, j * R + j, (cvec){inverse, {0}});
        for (int i = j + 1; i < R; i++) {
            cvec sum = cv_scale(cv_splat(entry(b->gram, j, i)), root[i] * root[j]);
            for (int k = 0; k < j; k++)
                sum = cv_sub_mul(sum, slot(factor, i * R + k), cv_conj(slot(factor, j * R + k)));
            set_slot(factor, i * R + j, cv_scale(sum, inverse));
        }
    }
}

static void solve_factored(cmat factor, int R, cmat x) {
    for (int i = 0; i < R; i++) {
        cvec sum = slot(x, i);
        for (int k = 0; k < i; k++) sum = cv_sub_mul(sum, slot(factor, i * R + k), slot(x, k));
        set_slot(x, i, cv_scale(sum, slot(factor, i * R + i).re));
    }
    for (int i = R - 1; i >= 0; i--) {
        cvec sum = slot(x, i);
        for (int k = R - 1; k > i; k--) sum = cv_sub_mul(sum, cv_conj(slot(factor, k * R + i)), slot(x, k));
        set_slot(x, i, cv_scale(sum, slot(factor, i * R + i).re));
    }
}

/* W[j] = solve(Hᴴ diag(C[j]) H + μ I, Hᴴ L[j]) for up to LANES listed streams, by way of a matrix as small as
 * the count of receivers. Returns their power, and adds minus half its derivative by μ to `slope`. */
static double beams_at_price(surrogate *sur, const band *b, cmat W, const int *streams, int count,
                             double price, double *slope) {
    int R = b->who->rows;
    cmat x = sur->slots, beam = from_row(x, R);
    vec root[RECEIVER_SLOTS], power = {0}, falling = {0};
    for (int i = 0; i < R; i++) {
        vec C = {0};
        cvec L = cv_zero();
        UNROLLED(lane, LANES) {
            if (lane >= count) continue;
            ptrdiff_t at = offset(sur->linear, streams[lane], i);
            C[lane] = sur->quadratic[at], L.re[lane] = sur->linear.re[at], L.im[lane] = sur->linear.im[at];
        }
        vec inverse_root = reciprocal_root(C + 1e-200);
        root[i] = (C + 1e-200) * inverse_root;
        set_slot(x, i, cv_scale(L, inverse_root));
    }
    factor_at_price(sur->factor, b, root, price);
    solve_factored(sur->factor, R, x);
    clear_rows(beam, b->M);
    for (int i = 0; i < R; i++) {
        cvec amount = cv_scale(slot(x, i), root[i]);
        for (int m = 0; m < b->M; m++)
            set_slot(beam, m, cv_add_mul(slot(beam, m), amount, cv_splat(cx_conj(entry(b->H, m, i)))));
    }
    solve_factored(sur->factor, R, x);
    for (int i = 0; i < R; i++) {
        cvec y = cv_zero();
        for (int m = 0; m < b->M; m++) y = cv_add_mul(y, slot(beam, m), cv_splat(entry(b->H, m, i)));
        falling += root[i] * cv_inner(y, slot(x, i));
    }
    for (int m = 0; m < b->M; m++) {
        power += cv_power(slot(beam, m));
        for (int lane = 0; lane < count; lane++) set_entry(W, streams[lane], m, entry(beam, m, lane));
    }
    *slope += total(falling);
    return total(power);
}

/* The served users' beams that maximise the bound within unit power, by Newton's method on 1/√power, which
 * is nearly linear in μ. Once the power is within `tolerance`, scaling does the rest. */
static void closed_form_beams(surrogate *sur, const band *b, beam_set *beams, const candidate *c,
                              double tolerance) {
    int K = b->who->users;
    multiply(sur->Y, sur->linear, b->gram, K, b->who->rows, 0);
    double highest = sqrt(inner_rows(sur->Y, sur->linear, K)), least = 1e-9 * highest, power = 0;
    double price = sur->price > least && sur->price < highest ? sur->price : highest;
    clear_rows(beams->W, K);
    for (int step = 0; step < 60 && price > 0; step++) {
        double slope = power = 0;
        for (int s = 0; s < c->count; s += LANES)
            power +=
                beams_at_price(sur, b, beams->W, c->served + s, min_int(c->count - s, LANES), price, &slope);
        if (!(power > 0) || (power < 1 && price <= least)) break;
        /* With fewer antennas than receivers, rounding can swamp the slope at a low price. */
        double next = slope > 0 ? price + (sqrt(power) - 1) * power / slope : power < 1 ? 0 : 2 * price;
        sur->price = price = larger(larger(next, price / 100), least);
        if (fabs(power - 1) < tolerance) break;
    }
    if (power > 1 - tolerance) scale_rows(beams->W, beams->W, K, 1 / sqrt(power));
}

/* Below, vec(Y) = A x + const for the written beams. This leaves the change that `step` makes in H and Y,
 * and returns Σ C |Y|². */
static double through_elements(surrogate *sur, band *b, const beam_set *beams, cfmat step) {
    int K = b->who->users, everyone[RECEIVER_SLOTS];
    vec curvature = {0};
    for (int i = 0; i < b->who->rows; i++) everyone[i] = i;
    clear_rows(sur->H, b->M);
    add_reflected(b, step, everyone, b->who->rows, sur->H);
    multiply(sur->Y, beams->W, sur->H, K, b->M, 0);
    EACH_VECTOR(i, K * b->who->lanes) {
        curvature += load(sur->quadratic + i) * cv_power(lanes(sur->Y, 0, i));
    }
    return total(curvature);
}

/* out = Aᴴ vec(Y) / the returned factor, which keeps it within a float's range. */
static double back_through_elements(surrogate *sur, band *b, const beam_set *beams, cfmat out) {
    multiply(sur->H, beams->W, sur->Y, b->M, b->who->users, ADJOINT_A);
    double size = sqrt(inner_rows(sur->H, sur->H, b->M)) + 1e-100;
    scale_rows(sur->H, sur->H, b->M, 1 / size);
    correlate(b, sur->H, 0, b->who->rows, out);
    return size;
}

/* The power method on Aᴴ diag(C) A, until its estimate settles or for `most` steps. */
static void refine_eigenvalue(surrogate *sur, band *b, const beam_set *beams, int most) {
    cfmat vector = sur->eigenvector;
    if (!(sur->eigenvalue > 0)) {
        uint64_t random = 1;
        for (int n = 0; n < b->N; n++) {
            cx start = {random_unit(&random) - 0.5, random_unit(&random) - 0.5};
            set_fentry(vector, 0, n, cx_scale(start, 1 / sqrt(b->N)));
        }
        most = max_int(most, 8);
    }
    for (double last = INFINITY; most-- && fabs(sur->eigenvalue / last - 1) > 1e-5;) {
        last = sur->eigenvalue + 1e-300;
        through_elements(sur, b, beams, vector);
        EACH_VECTOR(i, b->who->users * b->who->lanes) {
            set_lanes(sur->Y, 0, i, cv_scale(lanes(sur->Y, 0, i), load(sur->quadratic + i)));
        }
        double size = back_through_elements(sur, b, beams, vector);
        vec energy = {0};
        EACH_VECTOR(n, b->N) {
            energy += cv_power((cvec){load_wide(vector.re + n), load_wide(vector.im + n)});
        }
        double length = sqrt(total(energy));
        sur->eigenvalue = size * length;
        fvec factor = fsplat(length > 1e-35 ? (float)(1 / length) : 0);
        EACH_FVEC(n, b->N) {
            cfvec part = flanes(vector, 0, n);
            set_flanes(vector, 0, n, (cfvec){part.re * factor, part.im * factor});
        }
    }
}

/* Moves each reflection to the angle of Aᴴ vec(L - C∘Y) + λ x on its circle, moves H roughly, and returns λ.
 * The power method approaches the largest eigenvalue from below, so λ has a margin, and is raised further if
 * the bound should fail along this step. */
static double closed_form_phases(surrogate *sur, band *b, surface *face, const beam_set *beams,
                                 int power_steps) {
    int K = b->who->users;
    refine_eigenvalue(sur, b, beams, power_steps);
    double lambda = 1.02 * sur->eigenvalue;
    for (int tries = 0; tries < 20; tries++, lambda *= 2) {
        EACH_VECTOR(i, K * b->who->lanes) {
            cvec curved = cv_scale(lanes(beams->received, 0, i), load(sur->quadratic + i));
            set_lanes(sur->Y, 0, i, cv_sub(lanes(sur->linear, 0, i), curved));
        }
        double size = back_through_elements(sur, b, beams, face->single);
        vec moved = {0};
        EACH_VECTOR(n, b->N) {
            cvec x = lanes(face->x, 0, n), centre = lanes(face->centre, 0, n);
            cvec pull = {size * load_wide(face->single.re + n), size * load_wide(face->single.im + n)};
            cvec arm = cv_add(pull, cv_scale(cv_sub(x, centre), splat(lambda)));
            vec power = cv_power(arm);
            bits usable = (bits)(power > 1e-280) & (bits)(power < INFINITY);
            cvec to = cv_add(centre, cv_scale(arm, load(face->radius + n) * reciprocal_root(power)));
            to = (cvec){choose(usable, to.re, x.re), choose(usable, to.im, x.im)};
            cvec step = cv_sub(to, x);
            store_narrow(face->single.re + n, step.re), store_narrow(face->single.im + n, step.im);
            set_lanes(sur->x, 0, n, to);
            moved += cv_power(step);
        }
        if (!(through_elements(sur, b, beams, face->single) <= lambda * total(moved))) continue;
        copy_rows(face->x, sur->x, 1);
        EACH_VECTOR(i, b->M * b->who->lanes) {
            set_lanes(b->H, 0, i, cv_add(lanes(b->H, 0, i), lanes(sur->H, 0, i)));
        }
        update_gram(b);
        break;
    }
    return lambda;
}
