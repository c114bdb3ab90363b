/* The rate of a short packet, in nats. A rate model gives each user's secrecy rate, and knows no weights. */
#pragma once
#include "model/receivers.h"

/* Ways to make an objective easier to climb. */
typedef struct {
    double smoothing;     /* ε, which rounds off the infinite slope of √V at 0 */
    double penalty_share; /* of ξ; 0 leaves out the terms whose slope near zero SINR misleads */
    double eve_extra_noise;
} softening;

static const softening EXACT = {.penalty_share = 1};

/* The width, in nats, over which a corner between two Eves or two users is rounded off. It falls with ε. */
INLINE double blur_of(softening soft) { return soft.penalty_share ? 0.3 * sqrt(soft.smoothing) : 0.1; }

/* blur ln Σ exp(value / blur), which is the maximum at a blur of 0. `share` gets its derivatives. */
INLINE double soft_maximum(const double *values, int count, double blur, double *share) {
    int top = 0;
    double sum = 0;
    for (int i = 1; i < count; i++)
        if (!(values[i] <= values[top]) && values[top] == values[top]) top = i; /* NaN wins */
    for (int i = 0; i < count; i++)
        sum += share[i] = i == top || !blur ? i == top : exp((values[i] - values[top]) / blur);
    for (int i = 0; i < count; i++) share[i] /= sum;
    return sum > 1 ? values[top] + blur * log(sum) : values[top];
}

typedef struct {
    vec value, slope;
} rate_term;

/* ln(1 + γ) + penalty (√(V + ε) - √ε) and its derivative, with V = 2γ / (1 + γ). */
INLINE rate_term rate_at(vec sinr, double penalty, double smoothing) {
    vec inverse = reciprocal(1 + sinr), dispersion = 2 * sinr * inverse + (smoothing + 1e-40);
    vec inverse_root = reciprocal_root(dispersion);
    return (rate_term){vlog1p(sinr) + penalty * (dispersion * inverse_root - sqrt(smoothing)),
                       inverse + penalty * inverse * inverse * inverse_root};
}

INLINE rate_term user_rate(const receivers *who, softening soft, vec sinr) {
    return rate_at(sinr, -soft.penalty_share * who->user_penalty, 0);
}

INLINE rate_term eve_rate(const receivers *who, softening soft, vec sinr) {
    return rate_at(sinr, soft.penalty_share * who->eve_penalty, soft.smoothing);
}
