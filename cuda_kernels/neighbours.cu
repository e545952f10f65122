// Nearest neighbours from a block of scores, and how many of them two samples share.

// This thread's best score among those that come after `last` in the order of the result.
__device__ Located best_after(const float* row, int width, Located last) {
    Located best = {infinity(), width};
    for (int j = threadIdx.x; j < width; j += blockDim.x) {
        const double value = -row[j];
        const bool later = value > last.value || (value == last.value && j > last.index);
        if (later && value < best.value) best = {value, j};
    }
    return best;
}

// found (n_rows, count) gets the places of the largest scores, falling; ties go to the lower place.
//
// Work: one block per row. Each thread offers its best, and only the one that wins looks again.
extern "C" __global__ void __launch_bounds__(512)
largest_in_rows(const float* scores, long long n_rows, int width, int count, int* found) {
    for (long long r = blockIdx.x; r < n_rows; r += gridDim.x) {
        const float* row = scores + r * width;
        Located own = best_after(row, width, {-infinity(), 0});
        for (int place = 0; place < count; ++place) {
            if (block_reduce(own, FirstLeast()).index != own.index) continue;
            found[r * count + place] = (int)own.index;
            own = best_after(row, width, own);
        }
    }
}

// neighbours and found are (n, count), and no row of neighbours repeats a sample.
//
// Work: a thread per entry.
extern "C" __global__ void __launch_bounds__(128)
count_shared(const int* neighbours, long long n, long long count, int* found) {
    for (long long item = grid_thread(); item < n * count; item += grid_threads()) {
        const int* own = neighbours + item / count * count;
        const int* other = neighbours + neighbours[item] * count;
        int shared = 0;
        for (int a = 0; a < count; ++a)
            for (int b = 0; b < count; ++b) shared += own[a] == other[b];
        found[item] = shared;
    }
}
