// Hartigan's dip of each row, in the counts and with the formulas of backend/kernels/dip.py.
//
// The points (x[i], i) have a convex minorant and a concave majorant. The modal interval shrinks
// to where the two are farthest apart, and the dip is half of the largest gap between the points
// and the hull on the flanks that were dropped.
//
// Work:   one block per feature. A hull is found by sieving: each pass drops, in parallel, the
//         points that lie inside the chord of their neighbours, about half of them. One thread
//         finishes the few that are left. The gaps are maxima over corners and over points.
// Layout: rows is (n_features, n), C order, each row rising, n below 2^31 - 1024.
//         The workspace is 3 n ints.

#define DIP_FEW_POINTS 16

// A row, times a power of two that keeps products and slopes finite.
struct ScaledRow {
    const double* stored;
    double scale;

    __device__ double operator[](int i) const { return stored[i] * scale; }
};

// The rising ranks of a hull's corners.
struct Hull {
    int* corners;
    int size;

    // Return the index of the edge that has `point` after its start, or at it if `or_at`.
    __device__ int edge_of(int point, bool or_at) const {
        return (int)count_below(corners, size, point, or_at) - 1;
    }
};

// Whether b is a corner between a and c. `side` is 1 for the minorant and -1 for the majorant.
__device__ bool is_corner(ScaledRow x, int side, int a, int b, int c) {
    return side * ((x[c] - x[b]) * (b - a)) < side * ((x[b] - x[a]) * (c - b));
}

// Copy to `kept` the points that may be corners, and return their number. The points are
// `ranks`, or if that is null, those from `low` on.
__device__ int sieve(ScaledRow x, int side, const int* ranks, int low, int size, int* kept) {
    const auto rank = [=](int k) { return ranks ? ranks[k] : low + k; };
    int n_kept = 0;
    for (int tile = 0; tile < size; tile += blockDim.x) {
        const int k = tile + threadIdx.x;
        const bool keep = k == 0 || k == size - 1 ||
                          (k < size && is_corner(x, side, rank(k - 1), rank(k), rank(k + 1)));
        const Scan<int> places = block_count(keep);
        if (keep) kept[n_kept + places.before] = rank(k);
        n_kept += places.total;
    }
    __syncthreads();
    return n_kept;
}

// Find the hull of the points from `low` to `high`, and put it in `corners`.
__device__ Hull find_hull(ScaledRow x, int side, int low, int high, int* corners, int* spare) {
    __shared__ int n_corners;
    int before = high - low + 1, size = sieve(x, side, nullptr, low, before, corners);
    int* survivors = corners;
    while (size > DIP_FEW_POINTS && before - size > before / 8) {
        int* target = survivors == corners ? spare : corners;
        before = size;
        size = sieve(x, side, survivors, low, size, target);
        survivors = target;
    }
    if (threadIdx.x == 0) {
        int top = 0;  // A stack that never overtakes the survivors, which may be in its place.
        for (int k = 0; k < size; ++k) {
            const int point = survivors[k];
            while (top >= 2 && !is_corner(x, side, corners[top - 2], corners[top - 1], point))
                --top;
            corners[top++] = point;
        }
        n_corners = top;
    }
    __syncthreads();
    return {corners, n_corners};
}

// Return this thread's widest gap between an inner corner of `hull` and the `other` hull: minus
// the gap, at twice the corner's rank, plus one for the minorant.
__device__ Located widest_gap(ScaledRow x, int side, Hull hull, Hull other, Located widest) {
    for (int k = 1 + threadIdx.x; k < hull.size - 1; k += blockDim.x) {
        const int corner = hull.corners[k], edge = other.edge_of(corner, side > 0);
        const int a = other.corners[edge], b = other.corners[edge + 1];
        const double on_edge = (x[corner] - x[a]) * (b - a) / (x[b] - x[a]);
        const double gap = side * (on_edge - (corner - a - side));
        widest = FirstLeast()(widest, {-gap, 2LL * corner + (side > 0)});
    }
    return widest;
}

// Raise this thread's `largest` to the gaps between `hull` and the points from `low` to `high`.
__device__ double flank_gap(ScaledRow x, int side, Hull hull, int low, int high, double largest) {
    for (int i = low + threadIdx.x; i < high; i += blockDim.x) {
        const int edge = hull.edge_of(i, true), a = hull.corners[edge], b = hull.corners[edge + 1];
        if (b - a <= largest || x[b] == x[a]) continue;
        const double slope = side * (b - a) / (x[b] - x[a]);
        largest = fmax(largest, (1 + side * (i - a)) - (x[i] - x[a]) * slope);
    }
    return largest;
}

// Return 2 n times the dip. `memory` holds 3 n ints.
__device__ double twice_dip_count(ScaledRow x, int n, int* memory) {
    int low = 0, high = n - 1;
    double largest = 1.0;
    while (n >= 4 && high - low > 1) {
        const Hull lower = find_hull(x, 1, low, high, memory, memory + 2LL * n);
        const Hull upper = find_hull(x, -1, low, high, memory + n, memory + 2LL * n);
        Located widest = {-largest, -1};
        widest = widest_gap(x, 1, lower, upper, widest_gap(x, -1, upper, lower, widest));
        widest = block_reduce(widest, FirstLeast());
        if (widest.index < 0) break;

        const int corner = (int)(widest.index / 2);
        const bool on_lower = widest.index % 2;
        const int new_low = on_lower ? corner : lower.corners[lower.edge_of(corner, false)];
        const int new_high = on_lower ? upper.corners[upper.edge_of(corner, true) + 1] : corner;
        largest = flank_gap(x, 1, lower, low, new_low, largest);
        largest = block_max(flank_gap(x, -1, upper, new_high, high, largest));
        low = new_low;
        high = new_high;
        __syncthreads();  // The next hulls overwrite these.
    }
    return largest;
}

extern "C" __global__ void __launch_bounds__(512)
dip_scan(const double* rows, long long n_features, int n, int* spill, double* dips) {
    int* memory = workspace(spill, 3LL * n);

    for (long long feature = blockIdx.x; feature < n_features; feature += gridDim.x) {
        const double* row = rows + feature * n;
        const double size = fmax(fabs(row[0]), fabs(row[n - 1]));
        const ScaledRow x = {row, size >= 1e200 ? 0x1p-600 : size <= 1e-200 ? 0x1p600 : 1.0};
        const double count = row[0] == row[n - 1] ? 0.0 : twice_dip_count(x, n, memory);
        if (threadIdx.x == 0) dips[feature] = count / 2 / n;
        __syncthreads();  // The next feature overwrites the hulls.
    }
}
