// Passes over a block of rows that cost what it stores, as in backend/kernels/summaries.py.
//
// Layout: row r stores data[e] for e from indptr[r] to before indptr[r + 1]. The column is
//         indices[e], or for a dense block, whose indices are null, the place within the row.

struct Rows {
    const long long* indptr;
    const int* indices;
    const double* data;

    __device__ long long column(long long row, long long entry) const {
        return indices ? indices[entry] : entry - indptr[row];
    }
};

// Call visit(segment, column, value) for each value that is not 0. Segment s is the rows
// order[bounds[s]] to before order[bounds[s + 1]].
//
// Work: n_tiles blocks per segment, which take its rows in turn. A row has each column once, so no
//       two threads meet, and a segment's sums need no atomics. Only in dense rows does a column
//       stay with one thread, so sparse ones need a barrier and must have a single tile.
template <typename Visit>
__device__ void visit_segments(Rows rows, const long long* order, const long long* bounds,
                               long long n_segments, long long n_tiles, Visit visit) {
    for (long long item = blockIdx.x; item < n_segments * n_tiles; item += gridDim.x) {
        const long long segment = item / n_tiles, skip = item % n_tiles * blockDim.x + threadIdx.x;
        for (long long place = bounds[segment]; place < bounds[segment + 1]; ++place) {
            const long long row = order[place], stop = rows.indptr[row + 1];
            for (long long e = rows.indptr[row] + skip; e < stop; e += n_tiles * blockDim.x)
                if (rows.data[e] != 0.0) visit(segment, rows.column(row, e), rows.data[e]);
            if (rows.indices) __syncthreads();
        }
    }
}

// sums is (n_segments, n_layers, width): of the value less the column's origin, of its square,
// of 1, and if there is a fourth layer, of its cube.
extern "C" __global__ void __launch_bounds__(512)
segment_moments(const long long* indptr, const int* indices_or_null, const double* data,
                long long width, const long long* order, const long long* bounds,
                long long n_segments, long long n_tiles, double* sums, const double* origin,
                int n_layers) {
    const auto visit = [=](long long segment, long long column, double value) {
        double* own = sums + segment * n_layers * width + column;
        const double offset = value - origin[column];
        own[0] += offset;
        own[width] += offset * offset;
        own[2 * width] += 1.0;
        if (n_layers > 3) own[3 * width] += offset * offset * offset;
    };
    visit_segments({indptr, indices_or_null, data}, order, bounds, n_segments, n_tiles, visit);
}

// found is (n_segments, 6, width): counts of the values that are not finite, finite, negative
// and fractional; then the least and the greatest finite one.
extern "C" __global__ void __launch_bounds__(512)
segment_survey(const long long* indptr, const int* indices_or_null, const double* data,
               long long width, const long long* order, const long long* bounds,
               long long n_segments, long long n_tiles, double* found) {
    const auto visit = [=](long long segment, long long column, double value) {
        double* own = found + segment * 6 * width + column;
        const bool finite = fabs(value) < infinity();
        own[finite * width] += 1.0;
        if (!finite) return;
        if (value < 0.0) own[2 * width] += 1.0;
        if (value != floor(value)) own[3 * width] += 1.0;
        own[4 * width] = fmin(own[4 * width], value);
        own[5 * width] = fmax(own[5 * width], value);
    };
    visit_segments({indptr, indices_or_null, data}, order, bounds, n_segments, n_tiles, visit);
}

// Each row's total of finite values, its number of others, and the host's hash of it.
//
// Work: one block per row, here and below.
extern "C" __global__ void __launch_bounds__(512)
summarize_rows(const long long* indptr, const int* indices_or_null, const double* data,
               long long n_rows, double* totals, long long* n_missing, long long* hashes) {
    const Rows rows = {indptr, indices_or_null, data};
    for (long long row = blockIdx.x; row < n_rows; row += gridDim.x) {
        double total = 0.0;
        int missing = 0;
        unsigned long long hash = 0;
        for (long long e = indptr[row] + threadIdx.x; e < indptr[row + 1]; e += blockDim.x) {
            const double value = data[e];
            if (fabs(value) < infinity()) total += value;
            else ++missing;
            const unsigned long long step = SPLITMIX_STEP * rows.column(row, e);
            if (value != 0.0) hash += splitmix(__double_as_longlong(value) + step);
        }
        total = block_sum(total);
        missing = block_sum(missing);
        hash = block_sum(hash);
        if (threadIdx.x == 0) totals[row] = total, n_missing[row] = missing, hashes[row] = hash;
    }
}

extern "C" __global__ void __launch_bounds__(512)
log_scaled(const long long* indptr, const double* data, long long n_rows, const double* scales,
           double* out) {
    for (long long row = blockIdx.x; row < n_rows; row += gridDim.x)
        for (long long e = indptr[row] + threadIdx.x; e < indptr[row + 1]; e += blockDim.x)
            out[e] = log1p(data[e] * scales[row]);
}
