// score = sqrt(n) max_i max(F_i - i / n, (i + 1) / n - F_i), where F_i is the CDF of the
// feature's own normal fit (divisor n) at its i-th smallest value, counting from 0.
//
// Work:   one block per feature. Threads stride over the row, in three passes: mean, variance,
//         largest gap. Ties need no care: the two ends of a run of them give its largest gaps.
// Layout: rows is (n_features, width), C order, each row rising. Each feature also has n_zeros
//         zeros that are not stored.

extern "C" __global__ void __launch_bounds__(512)
ks_scan(const double* rows, long long n_features, long long width, long long n_zeros,
        double* scores) {
    const double n = (double)(width + n_zeros);

    for (long long feature = blockIdx.x; feature < n_features; feature += gridDim.x) {
        const double* row = rows + feature * width;
        // Differences from one of the values are exact under a large shift, and dividing by
        // the largest of them keeps the squares clear of overflow and underflow.
        const double origin = n_zeros > 0 ? 0.0 : row[width / 2];
        const double reach = fmax(fabs(row[0] - origin), fabs(row[width - 1] - origin));
        if (!(reach >= 2.3e-308)) {
            if (threadIdx.x == 0) scores[feature] = 0.0;
            continue;
        }
        const double unit = 1.0 / reach;

        double total = 0.0;
        for (long long i = threadIdx.x; i < width; i += blockDim.x)
            total += (row[i] - origin) * unit;
        const double mean = block_sum(total) / n;

        double squares = 0.0;
        for (long long i = threadIdx.x; i < width; i += blockDim.x) {
            const double deviation = (row[i] - origin) * unit - mean;
            squares += deviation * deviation;
        }
        const double scale = 1.0 / sqrt((block_sum(squares) + n_zeros * mean * mean) / n);

        double gap = 0.0;
        for (long long i = threadIdx.x; i < width; i += blockDim.x) {
            const double value = row[i];
            const double expected = n * normcdf(((value - origin) * unit - mean) * scale);
            const double rank = (double)(value < 0.0 ? i : i + n_zeros);
            gap = fmax(gap, fmax(expected - rank, rank + 1.0 - expected));
        }
        if (n_zeros > 0 && threadIdx.x == 0) {
            const double expected = n * normcdf(-mean * scale);
            const double rank = (double)count_below(row, width, 0.0);
            gap = fmax(gap, fmax(expected - rank, rank + n_zeros - expected));
        }
        gap = block_max(gap);
        if (threadIdx.x == 0) scores[feature] = gap / sqrt(n);
    }
}
