// The cost and the normal equations. They follow `likelihood` and `nn.priors`.

// The variance of a point of counts, over the size of a count.
__device__ inline real count_variance(const Arguments& a, const Work& w, int n) {
    return at_least(w.curve()[n] - a.zero[w.spectrum * a.n_points + n], LEAST_COUNT * w.count_size);
}

__device__ inline real count_cost(real curve, real y, real zero, real least) {
    real expected = curve - zero, seen = y - zero;
    real high = at_least(expected, least), low = at_least(seen, least);
    real rise = expected > least && seen > least ? curve - y : high - low;
    real s = rise / (high + low), logarithm = log(high / low), series = 0;
#pragma unroll
    for (int term = SERIES_TERMS; term > 0; --term) series = (series + real(1) / (2 * term + 1)) * s * s;
    real above = fabs(s) < SERIES_REACH ? s * (rise - 2 * low * series) : rise - low * logarithm;
    real end = at_most(expected, least), begin = at_most(seen, least);
    return 2 * (above + (low - seen) * logarithm) + (end - begin) * (end + begin - 2 * seen) / least;
}

// A prior's row of the residual. Also keeps its slope by what it measures.
__device__ inline real prior_value(const Arguments& a, const Work& w, int prior) {
    long long at = (long long)w.attempt * a.n_priors + prior;
    real weight = a.prior_weight[at], knee = a.prior_knees[prior], measured = 0, value = 0, slope = 0;
    if (weight != 0) {
#pragma unroll 1
        for (int term = a.prior_starts[prior]; term < a.prior_starts[prior + 1]; ++term) {
            real own = w.free()[a.prior_sources[term]];
            measured += a.prior_factors[term] * (a.prior_options[2 * prior] ? log(own) : own);
        }
        real z = (measured - a.prior_centre[at]) * weight, scale = a.prior_scale[w.attempt];
        if (z <= 0 || !a.prior_options[2 * prior + 1]) {
            value = scale * (knee > 0 ? knee * asinh(z / knee) : z);
            slope = scale * weight / (knee > 0 ? sqrt(1 + z * z / (knee * knee)) : 1);
        }
    }
    w.prior_slopes()[prior] = slope;
    return value;
}

// Writes the whitened residual of the curve and of the priors, and returns the cost.
__device__ inline real measure(const Arguments& a, const Work& w) {
    const real *y = a.y + w.spectrum * a.n_points, *taps = a.taps + w.spectrum * a.n_taps * a.n_points;
    real *residual = w.row(w.count), sum = 0;
    FOR_EACH(n, a.n_points) {
        real first_tap = a.n_taps ? taps[n] : 1, white = first_tap * (w.curve()[n] - y[n]);
        if (w.count_size > 0) {
            real zero = a.zero[w.spectrum * a.n_points + n];
            sum += first_tap * first_tap * count_cost(w.curve()[n], y[n], zero, LEAST_COUNT * w.count_size);
            white /= sqrt(count_variance(a, w, n));
        } else {
            for (int lag = 1; lag < a.n_taps && lag <= n; ++lag)
                white += taps[lag * a.n_points + n] * (w.curve()[n - lag] - y[n - lag]);
            sum += white * white;
        }
        residual[n] = white;
    }
    FOR_EACH(prior, a.n_priors) {
        real value = residual[a.n_points + prior] = prior_value(a, w, prior);
        sum += value * value;
    }
    return block_sum(w, sum);
}

// Whitens the Jacobian, appends the priors' slopes, and multiplies.
__device__ inline void form_normal_equations(const Arguments& a, const Work& w) {
    const real* taps = a.taps + w.spectrum * a.n_taps * a.n_points;
    if (a.n_taps > 1 && !(w.count_size > 0)) {
        filter_rows(a, w, taps);
    } else if (a.n_taps || w.count_size > 0) {
        FOR_EACH(n, a.n_points) {
            real weight = (a.n_taps ? taps[n] : 1) / (w.count_size > 0 ? sqrt(count_variance(a, w, n)) : 1);
            for (int column = 0; column < w.count; ++column) w.row(column)[n] *= weight;
        }
    }
    FOR_EACH(prior, a.n_priors) {
        int at = a.n_points + prior;
        real slope = w.prior_slopes()[prior];
        for (int column = 0; column < w.count; ++column) w.row(column)[at] = 0;
#pragma unroll 1
        for (int term = a.prior_starts[prior]; term < a.prior_starts[prior + 1] && slope != 0; ++term) {
            int source = a.prior_sources[term], column = int(w.places()[source]);
            real own = slope * a.prior_factors[term] / (a.prior_options[2 * prior] ? w.free()[source] : 1);
            if (column >= 0) w.row(column)[at] += own;
        }
    }
    __syncthreads();
    multiply_rows(w, a.n_points + a.n_priors);
}
