// Sort each row in place, by a bitonic network in shared memory.
//
// Work:   one block per row; a thread does one compare-and-swap per pair and stage.
// Layout: rows is (n_rows, width), C order, without NaN. `padded` is the least power of two that
//         is at least `width`, and the launch gives that many doubles of shared memory.

extern "C" __global__ void __launch_bounds__(512)
sort_rows(double* rows, long long n_rows, long long width, int padded) {
    double* values = reinterpret_cast<double*>(dynamic_shared);
    const int thread = threadIdx.x, n_threads = blockDim.x;

    for (long long r = blockIdx.x; r < n_rows; r += gridDim.x) {
        double* row = rows + r * width;
        for (int i = thread; i < padded; i += n_threads)
            values[i] = i < width ? row[i] : infinity();
        __syncthreads();

        for (int run = 2; run <= padded; run *= 2) {
            for (int gap = run / 2; gap > 0; gap /= 2) {
                for (int pair = thread; pair < padded / 2; pair += n_threads) {
                    const int low = 2 * pair - (pair & (gap - 1)), high = low + gap;
                    const double a = values[low], b = values[high];
                    const bool rising = (low & run) == 0;
                    if ((a > b) == rising) {
                        values[low] = b;
                        values[high] = a;
                    }
                }
                __syncthreads();  // The next stage pairs other values.
            }
        }
        // A thread stores the slots that it loads next, so no barrier is needed between rows.
        for (int i = thread; i < width; i += n_threads) row[i] = values[i];
    }
}
