// The climbs of clustering/hierarchy/search.py, step for step, for many bases at once.
//
// Work:   one block per basis, criterion and start, with a thread for each bin of the coarse cut.
//         A second kernel repeats the best climb of each basis and criterion, and writes it out.
// Layout: rows is (n_rows, n), C order. Basis s is ranks[s] rows from firsts[s] on. Its samples by
//         falling leverage are order[s], and its climbs are those from edges[s] to edges[s + 1].
//         prices is (N_CRITERIA, n + 1). The workspace is 2 n + max_rank floats.

#define N_CRITERIA 2
#define MIN_SIZE 5
#define MAX_LEVERAGE 0.95
#define MAX_STARTS 8
#define BINS 96
#define MAX_STEPS 8

struct Climb {
    const float* basis;
    long long rank, n;
    const double* prices;
    float *scores, *side, *direction;
};

// Fill `scores` along the direction at unit length, and return the length that it has.
__device__ float project(const Climb& c) {
    float square = 0.0f;
    for (long long row = 0; row < c.rank; ++row) square += c.direction[row] * c.direction[row];
    const float length = sqrtf(square);
    for (long long i = threadIdx.x; i < c.n; i += blockDim.x) {
        float total = 0.0f;
        for (long long row = 0; row < c.rank; ++row)
            total = fmaf(c.direction[row], c.basis[row * c.n + i], total);
        c.scores[i] = total / (length + 1e-30f);
    }
    __syncthreads();
    return length;
}

struct Bounds {
    float low, high;
};

struct Widen {
    __device__ Bounds operator()(Bounds a, Bounds b) const {
        return {fminf(a.low, b.low), fmaxf(a.high, b.high)};
    }
};

struct Bin {
    double size, total;

    __device__ Bin operator+(Bin other) const { return {size + other.size, total + other.total}; }
};

// Return the cost of the best cut at a bin's edge, and set `side` by it.
__device__ double coarse_cut(const Climb& c) {
    Bounds range = {0.0f, 0.0f};
    for (long long i = threadIdx.x; i < c.n; i += blockDim.x)
        range = Widen()(range, {c.scores[i], c.scores[i]});
    range = block_reduce(range, Widen());
    const float scale = (float)((BINS - 0.5) / (range.high - range.low + 1e-30));

    // Every thread reads every score, at the same time, so its own bin needs no atomics.
    Bin own = {0.0, 0.0};
    for (long long i = 0; i < c.n; ++i)
        if ((unsigned)((c.scores[i] - range.low) * scale) == threadIdx.x)
            own = own + Bin{1.0, c.scores[i]};
    const Bin left = block_scan(own, Bin{0.0, 0.0}, Add()).before + own;
    Located best = {infinity(), -1};
    if (own.size > 0.0 && MIN_SIZE <= left.size && left.size <= c.n - MIN_SIZE) {
        const double between = left.total * left.total * c.n / (left.size * (c.n - left.size));
        best = {(1.0 + 1e-9 - between) * c.prices[(long long)left.size], threadIdx.x};
    }
    best = block_reduce(best, FirstLeast());
    const double cut = best.index < 0 ? 0.0 : range.low + (best.index + 1.0) / scale;
    for (long long i = threadIdx.x; i < c.n; i += blockDim.x) c.side[i] = c.scores[i] >= cut;
    __syncthreads();
    return best.value;
}

// Climb from a row of the basis, or from a far sample. Return the cost reached.
__device__ __noinline__ double climb(const Climb& c, long long start, const long long* order) {
    const long long count = c.rank < MAX_STARTS ? c.rank : MAX_STARTS, step = start - count;
    const double share = (double)step / (count + 2);
    __syncthreads();  // The climb before this one has been read.
    for (long long row = threadIdx.x; row < c.rank; row += blockDim.x)
        c.direction[row] =
            step < 0 ? row == start
                     : c.basis[row * c.n + order[step + (long long)(0.6 * c.n * (share * share))]];
    __syncthreads();

    double best = infinity();
#pragma unroll 1
    for (int turn = 0; turn < MAX_STEPS; ++turn) {
        project(c);
        const double cost = coarse_cut(c);
        const bool settled = cost > 0.995 * best;
        best = cost;
        for (long long row = threadIdx.x / WARP; row < c.rank; row += blockDim.x / WARP) {
            float total = 0.0f;
            for (long long i = threadIdx.x % WARP; i < c.n; i += WARP)
                total = fmaf(c.basis[row * c.n + i], c.side[i], total);
            total = warp_reduce(total, Add());
            if (threadIdx.x % WARP == 0) c.direction[row] = total;
        }
        __syncthreads();
        if (settled) break;
    }
    return best;
}

// costs gets what each climb reaches, or infinity if it ends without a direction.
extern "C" __global__ void __launch_bounds__(96)
try_climbs(const float* rows, long long n, const long long* firsts, const long long* ranks,
           const long long* edges, long long n_bases, long long max_rank, const long long* order,
           const double* prices, float* spill, double* costs) {
    float* memory = workspace(spill, 2 * n + max_rank);

    for (long long item = blockIdx.x; item < edges[n_bases]; item += gridDim.x) {
        const long long s = count_below(edges, n_bases, item, true) - 1;
        const long long n_starts = (edges[s + 1] - edges[s]) / N_CRITERIA;
        const long long criterion = (item - edges[s]) / n_starts;
        const Climb c = {rows + firsts[s] * n, ranks[s], n, prices + criterion * (n + 1),
                         memory, memory + n, memory + 2 * n};
        const double cost = climb(c, (item - edges[s]) % n_starts, order + s * n);
        const float length = project(c);
        if (threadIdx.x == 0) costs[item] = length > 0.0f ? cost : infinity();
    }
}

// directions is (n_bases, N_CRITERIA, max_rank) and scores is (n_bases, N_CRITERIA, n). A basis
// that has no climb with a finite cost leaves them as they are.
extern "C" __global__ void __launch_bounds__(96)
best_climbs(const float* rows, long long n, const long long* firsts, const long long* ranks,
            const long long* edges, long long n_bases, long long max_rank, const long long* order,
            const double* prices, float* spill, const double* costs, const double* leverage,
            double* directions, double* scores) {
    float* memory = workspace(spill, 2 * n + max_rank);

    for (long long item = blockIdx.x; item < n_bases * N_CRITERIA; item += gridDim.x) {
        const long long s = item / N_CRITERIA, criterion = item % N_CRITERIA;
        const long long n_starts = (edges[s + 1] - edges[s]) / N_CRITERIA;
        Located best = {infinity(), -1};
        for (long long start = 0; start < n_starts; ++start)
            best = FirstLeast()(best, {costs[edges[s] + criterion * n_starts + start], start});
        if (best.index < 0) continue;

        const Climb c = {rows + firsts[s] * n, ranks[s], n, prices + criterion * (n + 1),
                         memory, memory + n, memory + 2 * n};
        climb(c, best.index, order + s * n);
        const double length = project(c);
        double count = 0.0;
        for (long long i = threadIdx.x; i < n; i += blockDim.x) count += c.side[i];
        const double share = block_sum(count) / n;
        for (long long row = threadIdx.x; row < c.rank; row += blockDim.x)
            directions[item * max_rank + row] = c.direction[row] / length;
        for (long long i = threadIdx.x; i < n; i += blockDim.x) {
            const double pull = fmin(leverage[s * n + i], MAX_LEVERAGE);
            scores[item * n + i] =
                (c.scores[i] - pull * (c.side[i] - share) / length) / (1.0 - pull);
        }
    }
}
