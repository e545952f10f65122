// Turn each run of equal values into sorted uniform draws between the midpoints to its neighbours:
// the partial sums of exponentials over their total, from the stream of backend/kernels/spread.py.
//
// Work:   one block per feature. The partial sums of all runs are one segmented prefix scan, and
//         each value finds the ends of its run by bisection. A row without ties is read once.
// Layout: rows is (n_features, n), C order, each row rising, changed in place.
//         The workspace is 2 n doubles.

__device__ double exponential(unsigned long long key, long long counter) {
    return -log(((double)(splitmix(key + counter * SPLITMIX_STEP) >> 12) + 0.5) * 0x1p-52);
}

// A sum over the part so far of the run that begins at `start`.
struct RunSum {
    double sum;
    long long start;
};

struct AddWithinRun {
    __device__ RunSum operator()(RunSum earlier, RunSum later) const {
        if (later.start < earlier.start) return earlier;  // `later` is nothing.
        return {later.start == earlier.start ? earlier.sum + later.sum : later.sum, later.start};
    }
};

__device__ bool is_tied(const double* x, long long n, long long i) {
    return (i > 0 && x[i - 1] == x[i]) || (i + 1 < n && x[i + 1] == x[i]);
}

__device__ void sum_within_runs(const double* x, long long n, unsigned long long key,
                                double* sums) {
    const RunSum nothing = {0.0, -1};
    const AddWithinRun add;
    RunSum carried = nothing;
    for (long long tile = 0; tile < n; tile += blockDim.x) {
        const long long i = tile + threadIdx.x;
        RunSum own = nothing;
        if (i < n && is_tied(x, n, i)) {
            own.start = count_below(x, i, x[i]);
            own.sum = exponential(key, own.start + i);
        }
        const Scan<RunSum> scan = block_scan(own, nothing, add);
        if (i < n) sums[i] = add(add(carried, scan.before), own).sum;
        carried = add(carried, scan.total);
    }
}

__device__ double spread_value(const double* x, long long n, unsigned long long key,
                               const double* sums, long long i) {
    const double value = x[i];
    if (!is_tied(x, n, i)) return value;
    const long long start = count_below(x, i, value), stop = count_below(x, n, value, true);
    const double low = 0.5 * x[start > 0 ? start - 1 : 0] + 0.5 * value;
    const double high = 0.5 * value + 0.5 * x[stop < n ? stop : n - 1];
    const double scale = 1.0 / (sums[stop - 1] + exponential(key, start + stop));
    const double half = sums[i] * scale * (0.5 * high - 0.5 * low);
    return fmin(low + half + half, high);
}

extern "C" __global__ void __launch_bounds__(512)
spread_ties(double* rows, const long long* features, long long n_features, long long n,
            unsigned long long seed, double* spill) {
    double* sums = workspace(spill, 2 * n);
    double* spread = sums + n;

    for (long long place = blockIdx.x; place < n_features; place += gridDim.x) {
        double* x = rows + place * n;
        int has_ties = 0;
        for (long long i = threadIdx.x; i + 1 < n; i += blockDim.x) has_ties |= x[i] == x[i + 1];
        if (!block_max(has_ties) || x[0] == x[n - 1]) continue;

        const unsigned long long key =
            splitmix(splitmix(seed) + (features[place] + 1) * SPLITMIX_STEP);
        sum_within_runs(x, n, key, sums);
        __syncthreads();
        for (long long i = threadIdx.x; i < n; i += blockDim.x)
            spread[i] = spread_value(x, n, key, sums, i);
        __syncthreads();  // Every thread has read the old row.

        // Sums from a tree can be out of order in their last bit; a running maximum mends that.
        double carried = -infinity();
        for (long long tile = 0; tile < n; tile += blockDim.x) {
            const long long i = tile + threadIdx.x;
            const double value = i < n ? fmax(carried, spread[i]) : carried;
            const Scan<double> largest = block_scan(value, carried, Larger());
            if (i < n) x[i] = fmax(largest.before, value);
            carried = largest.total;
        }
    }
}

// found (n_rows, 2) gets the length of each rising row's first longest run, and the step beside it.
//
// Work: one block per row. The start of each run finds its end by bisection; then one thread walks
//       outwards from the longest, for an eighth of the row at most.
extern "C" __global__ void __launch_bounds__(512)
find_ties(const float* rows, long long n_rows, long long n, double* found) {
    for (long long r = blockIdx.x; r < n_rows; r += gridDim.x) {
        const float* x = rows + r * n;
        Located longest = {-1.0, 0};
        for (long long i = threadIdx.x; i + 1 < n; i += blockDim.x)
            if (x[i + 1] == x[i] && (i == 0 || x[i - 1] != x[i]))
                longest = FirstLeast()(longest, {(double)(i - count_below(x, n, x[i], true)), i});
        longest = block_reduce(longest, FirstLeast());
        if (threadIdx.x > 0) continue;

        const long long start = longest.index, copies = (long long)-longest.value;
        long long below = start - 1, above = start + copies;
        double step = 0.0;
        for (long long left = copies > 1 ? (Smaller()(copies, n - copies) + 3) / 4 : 0; left--;) {
            const double down = below >= 0 ? x[start] - x[below] : infinity();
            const double up = above < n ? x[above] - x[start] : infinity();
            step = fmin(down, up);
            if (down < up) --below;
            else ++above;
        }
        found[2 * r] = (double)copies;
        found[2 * r + 1] = step;
    }
}
