// Sums and filters that a block's threads share. Each needs a barrier before it, and ends with one.

// The sum of every thread's `value`, always in the same order.
__device__ inline real block_sum(const Work& w, real value) {
    real* partial = w.partial();
    partial[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x < 16) {
        for (int other = threadIdx.x + 16; other < THREADS; other += 16) value += partial[other];
        partial[threadIdx.x] = value;
    }
    __syncthreads();
    real sum = 0;
    for (int other = 0; other < 16; ++other) sum += partial[other];
    __syncthreads();
    return sum;
}

// A thread's stretch of one row, for work that runs along the points. A row's threads are neighbours.
struct Stretch {
    int row, part, parts, first, stop;

    __device__ Stretch(int first_row, int rows, int points) {
        parts = rows > THREADS ? 1 : rows > THREADS / 32 ? THREADS / rows : 32;
        row = first_row + threadIdx.x / parts;
        part = threadIdx.x % parts;
        int length = (points + parts - 1) / parts | 1;  // odd, which spreads threads over the memory banks
        first = part * length;
        stop = row >= rows ? 0 : first + length < points ? first + length : points;
    }
};

// The trapezoid integral of `values + lift` over the stretches before this one, and over the whole row.
__device__ inline void integrate(
    const Arguments& a, const Work& w, const Stretch& s, const real* values, real lift, real& below, real& whole
) {
    real own = 0;
    for (int n = s.first; n < s.stop; ++n) own += a.around[n] * (values[n] + lift);
    w.partial()[threadIdx.x] = own;
    __syncthreads();
    below = whole = 0;
    if (s.first < s.stop) {
        for (int part = 0; part < s.parts; ++part) {
            if (part == s.part) below = whole;
            whole += w.partial()[threadIdx.x - s.part + part];
        }
    }
    __syncthreads();
}

// Applies the filter `taps` to the Jacobian's rows, in place.
__device__ inline void filter_rows(const Arguments& a, const Work& w, const real* taps) {
    for (int first_row = 0; first_row < w.count; first_row += THREADS) {
        Stretch s(first_row, w.count, a.n_points);
        real* values = w.row(s.row < w.count ? s.row : 0);
        real recent[MOST_TAPS];
#pragma unroll
        for (int lag = 1; lag < MOST_TAPS; ++lag)
            recent[lag] = s.first < s.stop && s.first >= lag ? values[s.first - lag] : 0;
        __syncthreads();
        for (int n = s.first; n < s.stop; ++n) {
            real white = 0;
            recent[0] = values[n];
#pragma unroll
            for (int lag = MOST_TAPS - 1; lag >= 0; --lag) {
                if (lag < a.n_taps) white += taps[lag * a.n_points + n] * recent[lag];
                if (lag > 0) recent[lag] = recent[lag - 1];
            }
            values[n] = white;
        }
    }
    __syncthreads();
}

// The products of the Jacobian's rows and the residual with each other, in tiles of two by two.
// Where there are fewer tiles than threads, several threads share a tile's points.
__device__ inline void multiply_rows(const Work& w, int length) {
    int side = w.count + 1, pairs = (side + 1) / 2, tiles = pairs * (pairs + 1) / 2;
    int parts = tiles < THREADS ? THREADS / tiles : 1, part = threadIdx.x % parts;
    for (int first_tile = 0; first_tile < tiles; first_tile += THREADS) {
        int tile = first_tile + threadIdx.x / parts, i = 0, j = tile;
        while (j > i) j -= ++i;
        i *= 2, j *= 2;
        real* sums = w.partial() + threadIdx.x;
        if (tile < tiles) {
            const real *i0 = w.row(i), *i1 = w.row(i + 1 < side ? i + 1 : i);
            const real *j0 = w.row(j), *j1 = w.row(j + 1 < side ? j + 1 : j);
            real s00 = 0, s01 = 0, s10 = 0, s11 = 0;
            for (int n = part; n < length; n += parts) {
                s00 += i0[n] * j0[n], s01 += i0[n] * j1[n];
                s10 += i1[n] * j0[n], s11 += i1[n] * j1[n];
            }
            sums[0] = s00, sums[THREADS] = s01, sums[2 * THREADS] = s10, sums[3 * THREADS] = s11;
        }
        __syncthreads();
        for (int corner = part; corner < 4 && tile < tiles; corner += parts) {
            int row = i + corner / 2, column = j + corner % 2;
            real sum = 0;
            for (int other = 0; other < parts; ++other) sum += sums[corner * THREADS - part + other];
            if (row < side && column <= row) w.normal()[row * side + column] = w.normal()[column * side + row] = sum;
        }
        __syncthreads();
    }
}
