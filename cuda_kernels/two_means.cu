// SigClust's 2-means optimiser, for a batch of data sets: the starts and the single-sample moves
// of backend/kernels/two_means.py, in the same order.
//
// With centred samples, let s be the sum of the k on one side. The sum of squares between the
// sides is |s|^2 n / (k (n - k)), so a move needs only the sample's inner product with s.
//
// Work:   one block per data set to centre it, then one per data set and start. That block tries
//         a window of samples at once, makes the first move that helps, and goes on from the next
//         sample: the moves of a serial sweep.
//         `lanes` neighbouring threads share a sample, so that rows of coordinates are read whole.
// Layout: batch is (n_sets, n, width), C order: Gram matrices (width = n) or coordinates.
//         The workspace is n + width floats.

#define TWO_MEANS_THREADS 512

struct DataSet {
    float* rows;
    long long n, width;
    bool is_gram;
    int lanes;       // A power of two up to 32; 1 for a Gram matrix.
    float* lengths;  // (n) Squared lengths of the centred samples.
    float* side;     // (n) 0 or 1; weights while a start is made.
    float* sums;     // (width) side @ rows.

    __device__ int window() const { return blockDim.x / lanes; }
    __device__ int place_in_window() const { return threadIdx.x / lanes; }
    __device__ bool leads_sample() const { return threadIdx.x % lanes == 0; }
};

// Row i times `vector`, or 0 if there is no such row. The whole warp must call this.
__device__ float row_dot(const DataSet& set, long long i, const float* vector) {
    float total = 0.0f;
    if (i < set.n)
        for (long long j = threadIdx.x % set.lanes; j < set.width; j += set.lanes)
            total = fmaf(set.rows[i * set.width + j], vector[j], total);
    return warp_reduce(total, Add(), set.lanes);
}

// The inner product of sample i with the weighted sum of samples that `sums` stands for.
__device__ float inner_product(const DataSet& set, long long i) {
    if (set.is_gram) return i < set.n ? set.sums[i] : 0.0f;
    return row_dot(set, i, set.sums);
}

// sums = side @ rows, with a barrier before and after. Where the block is wider than a row,
// groups of threads take the rows in turn.
__device__ void combine_rows(const DataSet& set) {
    __shared__ float partial[TWO_MEANS_THREADS];
    const int columns = (int)Smaller()(set.width, (long long)blockDim.x);
    const int groups = blockDim.x / columns, group = threadIdx.x / columns;
    __syncthreads();
    for (long long j = threadIdx.x % columns; j < set.width && group < groups; j += columns) {
        float total = 0.0f;
        for (long long i = group; i < set.n; i += groups)
            total = fmaf(set.side[i], set.rows[i * set.width + j], total);
        if (groups == 1) set.sums[j] = total;
        else partial[threadIdx.x] = total;
    }
    __syncthreads();
    if (groups == 1) return;
    if (group == 0) {
        float total = 0.0f;
        for (int other = 0; other < groups; ++other)
            total += partial[other * columns + threadIdx.x];
        set.sums[threadIdx.x] = total;
    }
    __syncthreads();
}

// Centre the samples, fill in their squared lengths, and return the total.
__device__ double centre_samples(const DataSet& set) {
    for (long long i = threadIdx.x; i < set.n; i += blockDim.x) set.side[i] = (float)(1.0 / set.n);
    combine_rows(set);
    float grand = 0.0f;
    for (long long j = threadIdx.x; j < set.width; j += blockDim.x) grand += set.sums[j];
    grand = block_sum(grand) / (float)set.n;
    const long long rows_apart = blockDim.x / set.width, columns_apart = blockDim.x % set.width;
    for (long long i = threadIdx.x / set.width, j = threadIdx.x % set.width; i < set.n;) {
        set.rows[i * set.width + j] -= set.sums[j] + (set.is_gram ? set.sums[i] - grand : 0.0f);
        const bool wraps = j + columns_apart >= set.width;
        i += rows_apart + wraps;
        j += columns_apart - (wraps ? set.width : 0);
    }
    __syncthreads();

    double total = 0.0;
    for (long long first = 0; first < set.n; first += set.window()) {
        const long long i = first + set.place_in_window();
        const float* row = set.rows + Smaller()(i, set.n - 1) * set.width;
        const float length = set.is_gram ? row[Smaller()(i, set.n - 1)] : row_dot(set, i, row);
        if (i < set.n && set.leads_sample()) total += set.lengths[i] = length;
    }
    return block_sum(total);
}

__device__ void single_out(const DataSet& set, long long sample) {
    for (long long i = threadIdx.x; i < set.n; i += blockDim.x) set.side[i] = i == sample;
}

// Set `side` to 0 or 1 for each sample, both occurring; return the number of ones.
__device__ long long make_start(const DataSet& set, long long sample, int power_steps) {
    single_out(set, sample);
    for (int step = 0; step <= power_steps; ++step) {
        combine_rows(set);
        float size = 1e-30f;
        for (long long first = 0; first < set.n; first += set.window()) {
            const long long i = first + set.place_in_window();
            const float product = inner_product(set, i);
            if (i < set.n && set.leads_sample()) set.side[i] = product;
            size = fmaxf(size, fabsf(product));
        }
        size = block_max(size);
        __syncthreads();
        for (long long i = threadIdx.x; i < set.n; i += blockDim.x) set.side[i] /= size;
    }
    long long count = 0;
    for (long long i = threadIdx.x; i < set.n; i += blockDim.x) {
        count += set.side[i] > 0.0f;
        set.side[i] = set.side[i] > 0.0f;
    }
    count = block_sum(count);
    if (0 < count && count < set.n) return count;
    single_out(set, sample);
    return 1;
}

// Move single samples until none helps; return the sum of squares between the sides.
__device__ double descend(const DataSet& set, long long count, int max_sweeps, double least_gain) {
    __shared__ double square_after_move;
    __shared__ int sign_of_move;
    const long long n = set.n;
    combine_rows(set);
    double square = 0.0;
    for (long long j = threadIdx.x; j < set.width; j += blockDim.x)
        square += set.sums[j] * (set.is_gram ? set.side[j] : set.sums[j]);
    square = block_sum(square);

    long long first = 0, quiet = 0;
    for (long long tried = 0; quiet < n && tried < max_sweeps * n;) {
        const int place = set.place_in_window();
        const int n_tried = (int)Smaller()((long long)set.window(), n - first);
        const long long i = first + place;
        const float product = inner_product(set, i);
        const int sign = i < n && set.side[i] > 0.0f ? -1 : 1;
        const double moved = i < n ? square + 2.0 * sign * product + set.lengths[i] : 0.0;
        const long long pairs = (count + sign) * (n - count - sign);
        const bool helps = i < n && pairs > 0 &&
                           moved * (count * (n - count)) > square * pairs * (1.0 + least_gain);
        const int mover = block_reduce(helps ? place : n_tried, Smaller());

        const int advance = Smaller()(mover + 1, n_tried);
        quiet = mover < n_tried ? 0 : quiet + advance;
        if (mover < n_tried) {
            if (place == mover && set.leads_sample()) {
                square_after_move = moved;
                sign_of_move = sign;
            }
            __syncthreads();  // Also: every thread has read `sums` and `side`.
            const float* row = set.rows + (first + mover) * set.width;
            const float factor = (float)sign_of_move;
            for (long long j = threadIdx.x; j < set.width; j += blockDim.x)
                set.sums[j] = fmaf(factor, row[j], set.sums[j]);
            if (threadIdx.x == 0) set.side[first + mover] += factor;
            square = square_after_move;
            count += sign_of_move;
            __syncthreads();
        }
        tried += advance;
        first = first + advance < n ? first + advance : 0;
    }
    return square * n / (count * (n - count));
}

// lengths is (n_sets, n), and totals gets their sums.
extern "C" __global__ void __launch_bounds__(512)
centre_sets(float* batch, long long n_sets, long long n, long long width, bool is_gram, int lanes,
            float* lengths, float* spill, double* totals) {
    float* memory = workspace(spill, n + width);

    for (long long place = blockIdx.x; place < n_sets; place += gridDim.x) {
        const DataSet set = {batch + place * n * width, n, width, is_gram, lanes,
                             lengths + place * n, memory, memory + n};
        const double total = centre_samples(set);
        if (threadIdx.x == 0) totals[place] = total;
    }
}

// Runs after centre_sets. between is (n_sets, n_starts), and sides is (n_sets, n_starts, n).
// The starts of a data set are neighbouring blocks, so they share its lines of the cache.
extern "C" __global__ void __launch_bounds__(512)
two_means(float* batch, long long n_sets, long long n, long long width, bool is_gram, int lanes,
          float* lengths, float* spill, const int* power_steps, int n_starts, int max_sweeps,
          double least_gain, double* between, unsigned char* sides) {
    float* memory = workspace(spill, n + width);

    for (long long item = blockIdx.x; item < n_sets * n_starts; item += gridDim.x) {
        const long long place = item / n_starts, start = item % n_starts;
        const DataSet set = {batch + place * n * width, n, width, is_gram, lanes,
                             lengths + place * n, memory, memory + n};
        const long long count = make_start(set, start % n, power_steps[start]);
        const double found = descend(set, count, max_sweeps, least_gain);
        if (threadIdx.x == 0) between[item] = found;
        for (long long i = threadIdx.x; i < n; i += blockDim.x)
            sides[item * n + i] = set.side[i] > 0.0f;
        __syncthreads();  // The next start overwrites `side`.
    }
}
