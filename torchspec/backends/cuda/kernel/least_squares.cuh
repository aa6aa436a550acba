// Levenberg-Marquardt, one attempt to a block. It follows `optim.lm` step for step.

// Solves for the columns that are not held, given the others' steps. Gauss-Jordan elimination needs one
// barrier a pivot. Returns the smallest pivot relative to its diagonal, or zero if one is not positive.
__device__ inline real damped_step(const Work& w, real damping) {
    int count = w.count, side = count + 1;
    real *matrix = w.matrix(), *normal = w.normal(), smallest = 1;
    FOR_EACH(at, count * side) {
        int i = at / side, j = at - i * side;
        real value = i == j ? normal[at] + damping * normal[at] : normal[at];
        for (int k = 0; k < count && j == count; ++k)
            if (w.held()[k] && w.step()[k] != 0) value += normal[i * side + k] * w.step()[k];
        matrix[at] = value;
    }
    __syncthreads();
    for (int k = 0; k < count && smallest > 0; ++k) {
        if (w.held()[k]) continue;
        real pivot = matrix[k * side + k], inverse = 1 / pivot;
        smallest = pivot > 0 ? at_most(smallest, pivot / normal[k * side + k]) : 0;
        for (int i = threadIdx.x / 8; i < count; i += THREADS / 8) {
            real factor = matrix[i * side + k] * inverse;
            for (int j = k + 1 + threadIdx.x % 8; j < side && i != k; j += 8)
                matrix[i * side + j] -= factor * matrix[k * side + j];
        }
        __syncthreads();
    }
    FOR_EACH(k, count) if (!w.held()[k] && smallest > 0) w.step()[k] = -matrix[k * side + count] / matrix[k * side + k];
    __syncthreads();
    return smallest;
}

// Writes the next trial point and the step to it. Returns the smallest pivot: zero if there is no step.
__device__ inline real propose(const Work& w, real damping) {
    int side = w.count + 1;
    FOR_EACH(k, w.count) {
        real best = w.best()[k], gradient = w.normal()[k * side + w.count];
        bool pressed = (best <= w.lower()[k] && gradient >= 0) || (best >= w.upper()[k] && gradient <= 0);
        w.held()[k] = pressed || w.normal()[k * side + k] <= real(1e-30);
        w.step()[k] = 0, w.trial()[k] = best;
    }
    __syncthreads();
    // Clipping alone would leave the others moving as if a clipped parameter had gone all the way.
    real pivot = 0;
    for (int round = 0; round < 2; ++round) {
        real smallest = damped_step(w, damping), crossed = 0;
        if (round == 0) pivot = smallest;
        FOR_EACH(k, w.count) {
            if (w.held()[k]) continue;
            real wanted = w.best()[k] + w.step()[k];
            w.trial()[k] = at_most(at_least(wanted, w.lower()[k]), w.upper()[k]);
            w.step()[k] = w.trial()[k] - w.best()[k];
            if (wanted < w.lower()[k] || wanted > w.upper()[k]) w.held()[k] = crossed = 1;
        }
        if (block_sum(w, crossed) == 0) break;
    }
    return pivot;
}

// Half the initial rate of descent along the step, and the fall in cost that the linear model promises.
__device__ inline void forecast(const Work& w, real& descent, real& promised) {
    real slope = 0, curvature = 0;
    FOR_EACH(i, w.count) {
        const real* row = w.normal() + i * (w.count + 1);
        slope -= w.step()[i] * row[w.count];
        for (int j = 0; j < w.count; ++j) curvature += w.step()[i] * row[j] * w.step()[j];
    }
    descent = block_sum(w, slope);
    promised = 2 * descent - block_sum(w, curvature);
}

__device__ inline real next_damping(real damping, real gain, real promised, real descent, real cut_off) {
    real ratio = gain > 0 && promised > 0 ? gain / promised : 0, factor = 2 - gain / descent;
    if (ratio < POOR)
        return at_least(damping, cut_off / 2) * (factor < MOST_RAISE ? at_least(factor, LEAST_RAISE) : MOST_RAISE);
    if (ratio > GOOD) return damping * LOWERING >= cut_off ? damping * LOWERING : 0;
    return damping;
}

// Puts the start and the bounds in place, and returns the number of columns. Details need every column.
__device__ inline int choose_columns(const Arguments& a, const Work& w) {
    long long first = (long long)w.attempt * a.n_free;
    const real *lower = a.lower + first, *upper = a.upper + first;
    int count = 0;
    for (int k = 0; k < a.n_free; ++k) {
        bool moves = a.normal || lower[k] < upper[k];
        if (k % THREADS == threadIdx.x) {
            w.free()[k] = at_most(at_least(a.start[first + k], lower[k]), upper[k]);
            w.places()[k] = moves ? count : -1;
            if (moves) {
                w.columns()[count] = k, w.trial()[count] = w.free()[k];
                w.lower()[count] = lower[k], w.upper()[count] = upper[k];
            }
        }
        count += moves;
    }
    __syncthreads();
    return count;
}

__device__ inline void minimise(const Arguments& a, const Work& w) {
    real cost = 0, promised = 0, descent = 0, cut_off = 0, damping = FIRST_DAMPING;
    bool converged, one_step_further;
    int iteration = 0;
    for (;; ++iteration) {
        FOR_EACH(k, w.count) w.free()[int(w.columns()[k])] = w.trial()[k];
        __syncthreads();
        expand(a, w);
        real step_gain = evaluate(a, w), trial_cost = measure(a, w), gain = cost - trial_cost;
        bool accepted = gain > 0 || iteration == 0;
        if (accepted) {
            cost = trial_cost;
            FOR_EACH(k, w.count) w.best()[k] = w.trial()[k];
            FOR_EACH(n, a.curve ? a.n_points : 0) a.curve[(long long)w.attempt * a.n_points + n] = w.curve()[n];
            differentiate(a, w, step_gain);
            form_normal_equations(a, w);
        }
        if (iteration > 0) damping = next_damping(damping, gain, promised, descent, cut_off);
        real added = at_least(damping, RESIDUAL_DAMPING * PRECISION), pivot = propose(w, added);
        forecast(w, descent, promised);
        bool small = fabs(promised) <= a.tolerance * cost + PRECISION * PRECISION, light = damping <= LIGHT_DAMPING;
        converged = pivot > 0 && small && (!accepted || light);
        bool trusted = pivot > TRUSTED_PIVOT && light && promised > 0 && promised <= TRUSTED_GAIN * cost;
        one_step_further = converged && trusted && a.most_iterations > 0;
        bool hopeless = a.to_beat && cost - HOPE * promised > a.to_beat[w.attempt];
        if (converged || hopeless || iteration >= a.most_iterations || !is_finite(cost)) break;
        cut_off = CUT_OFF * at_least(pivot - added, 20 * RESIDUAL_DAMPING * PRECISION);
    }
    long long first = (long long)w.attempt * a.n_free;
    FOR_EACH(k, a.n_free) {
        int column = int(w.places()[k]);
        a.parameters[first + k] = column < 0 ? w.free()[k] : (one_step_further ? w.trial() : w.best())[column];
    }
    FOR_EACH(at, a.normal ? a.n_free * a.n_free : 0) a.normal[first * a.n_free + at] = w.normal()[at + at / a.n_free];
    if (threadIdx.x == 0) {
        a.cost[w.attempt] = cost, a.iterations[w.attempt] = iteration;
        a.converged[w.attempt] = converged && is_finite(cost);
    }
    __syncthreads();
}

extern __shared__ real shared_memory[];

extern "C" __global__ void __launch_bounds__(THREADS, 1) solve(const Arguments a) {
    Work w;
    int small_outside = a.in_shared < 1 ? a.small_size : 0, large_outside = a.in_shared < 2 ? a.large_size : 0;
    real* outside = a.overflow + (long long)blockIdx.x * (small_outside + large_outside);
    w.small = small_outside ? outside : shared_memory;
    w.large = large_outside ? outside + small_outside : shared_memory + a.small_size;
    w.n_free = a.n_free, w.n_slots = a.n_slots, w.n_points = a.n_points;
    w.n_links = a.n_couplings + 9 * a.n_rules;
    w.stride = (a.n_points + a.n_priors) | 1;
    for (w.attempt = blockIdx.x; w.attempt < a.n_attempts; w.attempt += gridDim.x) {
        w.spectrum = a.spectrum[w.attempt];
        w.count_size = a.count_size ? a.count_size[w.spectrum] : 0;
        w.count = choose_columns(a, w);
        minimise(a, w);
    }
}
