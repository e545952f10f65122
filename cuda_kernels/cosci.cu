// COSCI's score: the largest min(left, right) / n among the merges that give half the samples.
//
// Each boundary between distinct values is a point (x, y): x counts the samples before it and y
// sums them, both from the median. The cluster that holds the median at penalty t is the bridge,
// the edge over x = 0 of the lower convex hull of (x, y - t x^2). The search for the bridges that
// matter is that of backend/kernels/cosci.py, step for step.
//
// Work:   one block per feature. The points come from prefix scans, and each step of the search
//         is an arg-min over a range of them. All threads hold the same state and branch alike.
// Layout: rows is (n_features, width), C order, each row rising. Each feature also has n_zeros
//         zeros that are not stored. The workspace is 2 (width + 2) doubles.

#define COSCI_FEW_POINTS 12  // Undoing merges one by one is cheaper than a search among so few.
#define COSCI_MAX_STEPS 32
#define COSCI_STACK 64

// A sorted row in which the zeros that are not stored are one entry, `heavy`.
struct WeightedRow {
    const double* stored;
    long long size, heavy, weight;

    __device__ double value(long long i) const {
        return i == heavy ? 0.0 : stored[i - (i > heavy)];
    }
    __device__ long long samples_before(long long i) const {
        return i + (i > heavy ? weight - 1 : 0);
    }
};

struct Points {
    double *x, *y;

    __device__ double slope(long long a, long long b) const {
        return (y[b] - y[a]) / (x[b] - x[a]);
    }
};

// A cluster, as the points at its two ends.
struct Span {
    long long start, stop;
};

// Write the points on one side of the entry `middle`, and return the outermost. Sums run outward
// (`step` is 1 or -1), so that a far outlier costs the inner points no precision.
__device__ long long place_points(WeightedRow row, long long middle, double origin, int step,
                                  Points points) {
    const double median = row.value(middle);
    const long long n_entries = step > 0 ? row.size - middle : middle + 1;
    long long next_place = middle + (step > 0);
    double carried = 0.0;
    for (long long tile = 0; tile < n_entries; tile += blockDim.x) {
        const long long offset = tile + threadIdx.x, i = middle + step * offset;
        double term = 0.0;
        bool ends_run = false;
        if (offset < n_entries) {
            term = (i == row.heavy ? row.weight : 1) * fabs(row.value(i) - median);
            ends_run = offset == n_entries - 1 || row.value(i + step) != row.value(i);
        }
        const Scan<double> sum = block_scan(term, 0.0, Add());
        const Scan<int> ends = block_count(ends_run);
        if (ends_run) {
            const long long place = next_place + step * ends.before;
            points.x[place] = row.samples_before(i + (step > 0)) - origin;
            points.y[place] = carried + (sum.before + term);
        }
        carried += sum.total;
        next_place += step * ends.total;
    }
    return next_place - step;
}

// Return the point in [low, high] that a line of this slope touches first from below.
__device__ long long lowest_point(Points points, long long low, long long high, double slope,
                                  double t) {
    if (low == high) return low;
    Located lowest = {infinity(), low};
    for (long long i = low + threadIdx.x; i <= high; i += blockDim.x) {
        const double x = points.x[i], height = points.y[i] - x * (slope + t * x);
        if (height < lowest.value) lowest = {height, i};
    }
    return block_reduce(lowest, FirstLeast()).index;
}

__device__ double height_at_median(Points p, Span span) {
    const long long a = span.start, b = span.stop;
    return (p.y[a] * p.x[b] - p.y[b] * p.x[a]) / (p.x[b] - p.x[a]);
}

// Return the bridge at the penalty where two nested ones cross; the inner one if none.
__device__ Span bridge_between(Points p, Span outer, Span inner, double below_crossing) {
    const double t = below_crossing * (height_at_median(p, outer) - height_at_median(p, inner)) /
                     (p.x[inner.start] * p.x[inner.stop] - p.x[outer.start] * p.x[outer.stop]);

    // Newton's method on the slope. Each step also shows on which side the answer lies.
    Span low = {outer.start, inner.stop}, high = {inner.start, outer.stop};
    Span at = {(low.start + high.start) / 2, (low.stop + high.stop) / 2};
    double slope = p.slope(at.start, at.stop) - t * (p.x[at.start] + p.x[at.stop]);
    for (int step = 0; step < COSCI_MAX_STEPS; ++step) {
        at.start = lowest_point(p, low.start, high.start, slope, t);
        at.stop = lowest_point(p, low.stop, high.stop, slope, t);
        const double previous = slope;
        slope = p.slope(at.start, at.stop) - t * (p.x[at.start] + p.x[at.stop]);
        if (slope == previous) return at;
        if (slope > previous) low = at;
        else high = at;
    }
    return inner;
}

// What undoing a cluster's last merges gives.
struct Undone {
    double best;          // The size of the best merge that counts.
    Span holding_median;  // The part that holds the median.
    long long first_end;  // The end of the first part.
};

struct JoinUndone {
    __device__ Undone operator()(Undone a, Undone b) const {
        const Span part = {Larger()(a.holding_median.start, b.holding_median.start),
                           Smaller()(a.holding_median.stop, b.holding_median.stop)};
        return {Larger()(a.best, b.best), part, Smaller()(a.first_end, b.first_end)};
    }
};

// Undo all the merges at a cluster's largest penalty, which were made from the left. No cut lies
// strictly inside `skipped`.
__device__ Undone undo_merge(Points p, Span cluster, Span skipped, double n, double tie_tolerance) {
    const double x0 = p.x[cluster.start], y0 = p.y[cluster.start], x1 = p.x[cluster.stop];
    const double slope = p.slope(cluster.start, cluster.stop);
    const long long n_left = skipped.start - cluster.start;
    const long long n_cuts = n_left + cluster.stop - skipped.stop;
    const auto cut = [=](long long k) {
        return k < n_left ? cluster.start + 1 + k : skipped.stop + k - n_left;
    };

    Located last = {infinity(), n_left > 0 ? skipped.start : skipped.stop};
    for (long long k = threadIdx.x; k < n_cuts; k += blockDim.x) {
        const double x = p.x[cut(k)];
        const double penalty = (slope * (x - x0) - (p.y[cut(k)] - y0)) / ((x - x0) * (x1 - x));
        if (-penalty < last.value) last = {-penalty, cut(k)};
    }
    last = block_reduce(last, FirstLeast());
    const double t = -last.value, tolerance = tie_tolerance * (y0 + p.y[cluster.stop]);

    Undone own = {0.0, cluster, cluster.stop};
    long long carried = cluster.start;
    for (long long tile = 0; tile < n_cuts; tile += blockDim.x) {
        const long long k = tile + threadIdx.x, i = k < n_cuts ? cut(k) : cluster.start;
        const double x = p.x[i], height = p.y[i] - y0 - (x - x0) * (slope - t * (x1 - x));
        const bool is_cut = k < n_cuts && (height <= tolerance || i == last.index);
        const Scan<long long> latest = block_scan(is_cut ? i : carried, carried, Larger());
        if (is_cut) {
            const double previous = p.x[latest.before];
            const double size = 2 * (x - x0) >= n ? fmin(previous - x0, x - previous) : 0.0;
            const Span part = {x < 0 ? i : cluster.start, x > 0 ? i : cluster.stop};
            own = JoinUndone()(own, {size, part, i});
        }
        carried = latest.total;
    }
    if (2 * (x1 - x0) >= n) own.best = fmax(own.best, fmin(p.x[carried] - x0, x1 - p.x[carried]));
    return block_reduce(own, JoinUndone());
}

// Walk the nested bridges from the inside out; `stack` holds those still to be reached.
__device__ double largest_merge(Points p, Span all, long long middle, double tie_tolerance,
                                double below_crossing) {
    __shared__ Span stack[COSCI_STACK];
    const double n = p.x[all.stop] - p.x[all.start];
    Span inner = {middle, middle + 1}, outer = all;
    double best = 0.0;
    int depth = 0;
    while (true) {
        const double gain =
            fmax(p.x[inner.start] - p.x[outer.start], p.x[outer.stop] - p.x[inner.stop]);
        if (gain <= best || 2 * (p.x[outer.stop] - p.x[outer.start]) < n) {
            if (depth == 0) return best;
            inner = stack[--depth];
            outer = depth > 0 ? stack[depth - 1] : all;
            continue;
        }
        const long long n_inner = inner.stop - inner.start, n_outer = outer.stop - outer.start;
        if (n_outer - n_inner > COSCI_FEW_POINTS && depth < COSCI_STACK) {
            const Span found = bridge_between(p, outer, inner, below_crossing);
            if (n_inner < found.stop - found.start && found.stop - found.start < n_outer) {
                __syncthreads();  // A slower thread may still be reading this slot.
                if (threadIdx.x == 0) stack[depth] = found;
                __syncthreads();
                outer = found;
                ++depth;
                continue;
            }
        }
        const Undone undone = undo_merge(p, outer, inner, n, tie_tolerance);
        best = fmax(best, undone.best);
        const long long end = undone.first_end;
        if (p.x[end] < 0 && 2 * (p.x[end] - p.x[outer.start]) == n && end - outer.start > 1) {
            // The lower half exactly: the one cluster that counts without holding the median.
            const Span half = {outer.start, end}, nothing = {end - 1, end};
            best = fmax(best, undo_merge(p, half, nothing, n, tie_tolerance).best);
        }
        outer = undone.holding_median;
    }
}

extern "C" __global__ void __launch_bounds__(256)
cosci_merge(const double* rows, long long n_features, long long width, long long n_zeros,
            double tie_tolerance, double below_crossing, double* spill, double* scores) {
    double* memory = workspace(spill, 2 * (width + 2));
    const Points points = {memory, memory + width + 2};
    const long long n = width + n_zeros, half = n / 2;

    for (long long feature = blockIdx.x; feature < n_features; feature += gridDim.x) {
        WeightedRow row = {rows + feature * width, width, width, 1};
        if (n_zeros > 0)
            row = {row.stored, width + 1, count_below(row.stored, width, 0.0), n_zeros};
        const long long middle =
            half <= row.heavy ? half : Larger()(row.heavy, half - row.weight + 1);

        Span all;
        all.start = place_points(row, middle, half + 0.5, -1, points);
        all.stop = place_points(row, middle, half + 0.5, 1, points);
        __syncthreads();
        const double best = largest_merge(points, all, middle, tie_tolerance, below_crossing);
        if (threadIdx.x == 0) scores[feature] = best / n;
        __syncthreads();  // The next feature overwrites the points.
    }
}
