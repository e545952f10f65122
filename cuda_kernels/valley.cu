// The best cut of sorted scores, and the evidence of a valley there: `judge` of
// clustering/hierarchy/search.py, with the formulas of valley.py.
//
// Work:   one block per row. Sums over values are shared out, and counts come from bisection.
//         Every thread walks the 64 bins for itself, so all hold the same state and branch alike.
// Layout: rows is (n_rows, n), C order, each row rising. Row r takes the prices of criterion
//         r % n_criteria, from (n_criteria, n + 1). found is (3, n_rows).

#define MIN_SIZE 5
#define BINS 64
#define PRIOR_SAMPLES 3.0

// Functions with several callers are not inlined, which would multiply the time to compile.

struct Valley {
    double evidence, bottom;
};

// Return the first i in [low, high) for which `holds(i)` fails, given that it then always does.
template <typename Predicate>
__device__ long long first_failing(long long low, long long high, Predicate holds) {
    while (low < high) {
        const long long middle = low + (high - low) / 2;
        if (holds(middle)) low = middle + 1;
        else high = middle;
    }
    return low;
}

__device__ double quantile(const double* x, long long n, double share) {
    const double position = share * (n - 1);
    const long long below = (long long)position;
    return x[below] + (position - below) * (x[below + 1] - x[below]);
}

struct Moments {
    double count, mean, squares;

    __device__ Moments operator+(Moments other) const {
        return {count + other.count, mean + other.mean, squares + other.squares};
    }
};

// Of the values that are not outliers.
__device__ __noinline__ Moments core_moments(const double* x, long long n) {
    const double middle = quantile(x, n, 0.5);
    const double reach = 1.75 * (quantile(x, n, 0.84) - quantile(x, n, 0.16));
    Moments sums = {0.0, 0.0, 0.0};
    for (long long i = threadIdx.x; i < n; i += blockDim.x) {
        const double offset = x[i] - middle;
        if (fabs(offset) <= reach) sums = sums + Moments{1.0, offset, offset * offset};
    }
    sums = block_sum(sums);
    const double squares = sums.squares - sums.mean * sums.mean / sums.count;
    return {sums.count, middle + sums.mean / sums.count, fmax(squares, 0.0)};
}

// The bins of a window, from the left or, mirrored, from the right.
struct Bins {
    const double *fitted, *counts;
    bool mirrored;

    __device__ int at(int place) const { return mirrored ? BINS - 1 - place : place; }
};

__device__ __noinline__ double against_shelf(Bins bins, int top, int low, int peak) {
    int start = low, stop = peak + 1;
    double level = 0.0;
    for (int turn = 0; turn < BINS; ++turn) {
        level = 0.0;
        for (int place = start; place < stop; ++place)
            level += bins.fitted[bins.at(place)] / (stop - start);
        int first = low, last = BINS;
        while (first > top && bins.fitted[bins.at(first - 1)] <= level) --first;
        while (last > low + 1 && bins.fitted[bins.at(last - 1)] < level) --last;
        if (first == start && last == stop) break;
        start = first, stop = last;
    }
    const double shares[] = {0.4, 0.75, 0.97};
    double best = 0.0;
#pragma unroll 1
    for (const double share : shares) {
        double total = 0.0;
        for (int place = start + threadIdx.x; place < stop; place += blockDim.x) {
            const int bin = bins.at(place);
            total += bins.counts[bin] * log(1.0 - share + share * bins.fitted[bin] / level);
        }
        best = fmax(best, block_sum(total));
    }
    return best;
}

__device__ __noinline__ Valley window_evidence(const double* x, long long n, long long size) {
    __shared__ double fitted[BINS], counts[BINS];
    const Moments left = core_moments(x, size), right = core_moments(x + size, n - size);
    if (!(right.mean > left.mean)) return {0.0, 0.0};
    const double prior =
        PRIOR_SAMPLES * (left.squares + right.squares) / (left.count + right.count - 2.0);
    const auto deviation = [=](Moments side) {
        const double variance = (side.squares + prior) / (side.count - 1.0 + PRIOR_SAMPLES);
        return fmax(sqrt(variance), (right.mean - left.mean) / (1.25 * BINS));
    };
    const auto density = [=](Moments side, double value) {
        const double z = (value - side.mean) / deviation(side);
        return side.count / deviation(side) * exp(-0.5 * (z * z));
    };
    const double origin = left.mean - 2.5 * deviation(left);
    const double width = (right.mean + 2.5 * deviation(right) - origin) / BINS;
    const auto below = [=](int edge) {
        return first_failing(0, n, [=](long long i) { return (x[i] - origin) / width < edge; });
    };

    __syncthreads();  // The window before this one has been read.
    for (int place = threadIdx.x; place < BINS; place += blockDim.x) {
        const double value = origin + (place + 0.5) * width;
        fitted[place] = density(left, value) + density(right, value);
        counts[place] = (double)(below(place + 1) - below(place));
    }
    __syncthreads();
    const int first = (int)((left.mean - origin) / width);
    const int last = (int)((right.mean - origin) / width), end = BINS - 1;
    int low = first;
    for (int place = first; place <= last; ++place)
        if (fitted[place] < fitted[low]) low = place;
    if (low == first || low == last) return {0.0, 0.0};
    const double forward = against_shelf({fitted, counts, false}, first, low, last);
    const double back = against_shelf({fitted, counts, true}, end - last, end - low, end - first);
    return {fmin(forward, back), origin + (low + 0.5) * width};
}

__device__ Valley valley_evidence(const double* x, long long n, long long size) {
    const double cut = 0.5 * (x[size - 1] + x[size]);
    double radius = fmax(cut - x[0], x[n - 1] - cut);
    Valley best = window_evidence(x, n, size);
    long long tried = n;
    for (int turn = 0; turn < 16; ++turn) {
        radius *= 0.6;
        const long long start =
            first_failing(0, size, [=](long long i) { return cut - x[i] > radius; });
        const long long stop =
            first_failing(size, n, [=](long long i) { return x[i] - cut <= radius; });
        if (Smaller()(size - start, stop - size) < MIN_SIZE) break;
        if (stop - start > 0.7 * tried) continue;
        tried = stop - start;
        Valley found = window_evidence(x + start, tried, size - start);
        found.evidence -= 1.0 + log((double)n / tried);
        if (found.evidence > best.evidence) best = found;
    }
    const bool inside = x[MIN_SIZE - 1] < best.bottom && best.bottom < x[n - MIN_SIZE];
    return {best.evidence, best.evidence > 0.0 && inside ? best.bottom : cut};
}

// Return the least cost of a cut and the size of its first side, which is 0 if there is no cut.
__device__ Located best_cut(const double* x, long long n, const double* prices) {
    double mean = 0.0, squares = 0.0, carried = 0.0;
    for (long long i = threadIdx.x; i < n; i += blockDim.x) mean += x[i] / n;
    mean = block_sum(mean);
    for (long long i = threadIdx.x; i < n; i += blockDim.x) squares += (x[i] - mean) * (x[i] - mean);
    squares = block_sum(squares);

    Located best = {infinity(), 0};
    for (long long tile = 0; tile < n - MIN_SIZE; tile += blockDim.x) {
        const long long count = tile + threadIdx.x + 1;
        const double own = count <= n ? x[count - 1] - mean : 0.0;
        const Scan<double> sums = block_scan(own, 0.0, Add());
        const double total = carried + sums.before + own;
        if (MIN_SIZE <= count && count <= n - MIN_SIZE && x[count] > x[count - 1]) {
            const double between = total * total * n / (count * (n - count) * squares);
            best = FirstLeast()(best, {(1.0 + 1e-9 - between) * prices[count], count});
        }
        carried += sums.total;
    }
    return block_reduce(best, FirstLeast());
}

extern "C" __global__ void __launch_bounds__(128)
judge(const double* rows, long long n_rows, long long n, const double* prices, int n_criteria,
      double* found) {
    for (long long r = blockIdx.x; r < n_rows; r += gridDim.x) {
        const Located cut = best_cut(rows + r * n, n, prices + r % n_criteria * (n + 1));
        const Valley valley = cut.index ? valley_evidence(rows + r * n, n, cut.index) : Valley{};
        if (threadIdx.x > 0) continue;
        found[r] = valley.evidence;
        found[n_rows + r] = valley.bottom;
        found[2 * n_rows + r] = cut.index ? -0.5 * n * log(cut.value) : 0.0;
    }
}
