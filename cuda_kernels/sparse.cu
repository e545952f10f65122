// Products with compressed rows, and picking from them.
//
// Layout: row r stores data[e] at column indices[e], for e from indptr[r] to before indptr[r + 1].
//         Dense operands are in C order.

__device__ inline float multiply_add(float a, float b, float c) { return fmaf(a, b, c); }

__device__ inline double multiply_add(double a, double b, double c) { return fma(a, b, c); }

// out (n_rows, k) += rows @ weights, summed in the order of the stored values, as on the host.
//
// Work: a thread per entry of out. Neighbours read the same stored value and adjacent weights.
template <typename T>
__device__ void add_product(const long long* indptr, const int* indices, const T* data,
                            long long n_rows, const T* weights, long long k, T* out) {
    for (long long item = grid_thread(); item < n_rows * k; item += grid_threads()) {
        const long long row = item / k, column = item % k, stop = indptr[row + 1];
        T total = out[item];
#pragma unroll 8
        for (long long entry = indptr[row]; entry < stop; ++entry)
            total = multiply_add(data[entry], weights[indices[entry] * k + column], total);
        out[item] = total;
    }
}

extern "C" __global__ void __launch_bounds__(128)
add_product_float32(const long long* indptr, const int* indices, const float* data,
                    long long n_rows, const float* weights, long long k, float* out) {
    add_product(indptr, indices, data, n_rows, weights, k, out);
}

extern "C" __global__ void __launch_bounds__(128)
add_product_float64(const long long* indptr, const int* indices, const double* data,
                    long long n_rows, const double* weights, long long k, double* out) {
    add_product(indptr, indices, data, n_rows, weights, k, out);
}

// counts[i] is the number of entries of row rows[i] whose column has a place, that is, not -1.
//
// Work: one block per row, here and below.
extern "C" __global__ void __launch_bounds__(512)
count_picked(const long long* indptr, const int* indices, const long long* rows, long long n_rows,
             const int* places, long long* counts) {
    for (long long i = blockIdx.x; i < n_rows; i += gridDim.x) {
        const long long stop = indptr[rows[i] + 1];
        int count = 0;
        for (long long entry = indptr[rows[i]] + threadIdx.x; entry < stop; entry += blockDim.x)
            count += places[indices[entry]] >= 0;
        count = block_sum(count);
        if (threadIdx.x == 0) counts[i] = count;
    }
}

// From new_indptr[i] on, write the places of those entries, and where their values are stored.
extern "C" __global__ void __launch_bounds__(512)
list_picked(const long long* indptr, const int* indices, const long long* rows, long long n_rows,
            const int* places, const long long* new_indptr, int* new_indices, long long* sources) {
    for (long long i = blockIdx.x; i < n_rows; i += gridDim.x) {
        const long long stop = indptr[rows[i] + 1];
        long long next = new_indptr[i];
        for (long long tile = indptr[rows[i]]; tile < stop; tile += blockDim.x) {
            const long long entry = tile + threadIdx.x;
            const int place = entry < stop ? places[indices[entry]] : -1;
            const Scan<int> kept = block_count(place >= 0);
            if (place >= 0) {
                new_indices[next + kept.before] = place;
                sources[next + kept.before] = entry;
            }
            next += kept.total;
        }
    }
}
