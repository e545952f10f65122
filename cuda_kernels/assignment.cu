// ISSPC's assignment to diagonal Gaussian clusters, and the clusters' moments. Every sum runs in
// the order of backend/kernels/assignment.py, so the two round alike.
//
// Layout: data is (n_samples, n_features), C order, and `rows` picks samples from it.

// s_k = offsets[k] - sum_j weights[k, j] (y_j - means[k, j])^2. The lanes of a warp read the same
// parameter at the same time, which the cache serves as one read.
__device__ double log_score(const double* y, long long n_features, const double* means,
                            const double* weights, const double* offsets, long long k) {
    double distance = 0.0;
    for (long long j = 0; j < n_features; ++j) {
        const double difference = y[j] - means[k * n_features + j];
        distance += weights[k * n_features + j] * (difference * difference);
    }
    return offsets[k] - distance;
}

// A row joins the first cluster of highest s_k if the sum of exp(s_k - s_K) is at least 1, where
// K = n_clusters is the background. Otherwise its label is -1.
//
// Work: a thread per row. The block first copies its rows to shared memory with adjacent reads,
//       `pitch` doubles apart; an odd pitch spreads them over the banks. Rows too wide for that
//       have a pitch of 0, and are read where they are.
extern "C" __global__ void __launch_bounds__(128)
assign_rows(const double* data, long long n_features, const long long* rows, long long n_rows,
            const double* means, const double* weights, const double* offsets, int n_clusters,
            double log_count, int pitch, int* labels) {
    double* tile = reinterpret_cast<double*>(dynamic_shared);

    for (long long first = (long long)blockIdx.x * blockDim.x; first < n_rows;
         first += grid_threads()) {
        const int n_here = (int)Smaller()(n_rows - first, (long long)blockDim.x);
        const int thread = threadIdx.x;
        if (pitch > 0) {
            const int width = (int)n_features;
            __syncthreads();  // Every thread has finished with the tile before.
            for (int entry = thread; entry < n_here * width; entry += blockDim.x) {
                const int place = entry / width, j = entry % width;
                tile[place * pitch + j] = data[rows[first + place] * n_features + j];
            }
            __syncthreads();
        }
        if (thread >= n_here) continue;
        const double* y =
            pitch > 0 ? tile + thread * pitch : data + rows[first + thread] * n_features;

        double best = -infinity();
        int chosen = 0;
        for (int k = 0; k < n_clusters; ++k) {
            const double score = log_score(y, n_features, means, weights, offsets, k);
            if (score > best) best = score, chosen = k;
        }
        const double bar = log_score(y, n_features, means, weights, offsets, n_clusters);
        double ratio = best >= bar;
        if (best < bar && best + log_count >= bar)  // Only here can the sum decide.
            for (int k = 0; k < n_clusters; ++k)
                ratio += exp(log_score(y, n_features, means, weights, offsets, k) - bar);
        labels[first + thread] = ratio < 1.0 ? -1 : chosen;
    }
}

// sums is (n_chunks, 2, n_clusters, n_features): of y - origins[k], and of its square, over the
// rows of a chunk that are labelled k.
//
// Work: a thread per chunk, cluster and feature, so the sums stay in registers and need no
//       atomics. Neighbouring threads read the same label and adjacent values.
extern "C" __global__ void __launch_bounds__(128)
cluster_sums(const double* data, long long n_features, const long long* rows, const int* labels,
             long long n_rows, long long chunk_rows, const double* origins, long long n_clusters,
             double* sums) {
    const long long n_chunks = (n_rows + chunk_rows - 1) / chunk_rows;
    const long long size = n_clusters * n_features;

    for (long long item = grid_thread(); item < n_chunks * size; item += grid_threads()) {
        const long long chunk = item / size, entry = item % size;
        const long long k = entry / n_features, j = entry % n_features;
        const long long stop = Smaller()(n_rows, (chunk + 1) * chunk_rows);
        const double origin = origins[entry];
        double total = 0.0, squares = 0.0;
        for (long long place = chunk * chunk_rows; place < stop; ++place) {
            if (labels[place] != k) continue;
            const double difference = data[rows[place] * n_features + j] - origin;
            total += difference;
            squares += difference * difference;
        }
        sums[2 * chunk * size + entry] = total;
        sums[(2 * chunk + 1) * size + entry] = squares;
    }
}
