// Gaussian replicates for SigClust, from the counter-based generator Philox4x64-10.
//
// Row j of a replicate holds normals of deviation scales[j]. Any further rows are Bartlett's upper
// triangle for n_floor coordinates of deviation `noise`: zeros, then on the diagonal of row k the
// root of a chi-squared with n_floor - k degrees of freedom, then normals. It has
// min(n_floor, n_samples) rows.
//
// Work:   a thread makes eight normals from one Philox block, by Box and Muller's method in
//         float32. They lie an eighth of a replicate apart, so that a warp's stores are adjacent.
// Layout: out is (n_replicates, n_rows, n_samples), C order. The key is the seed and the counter
//         is (place + 1, attempt, replicate, 0), so no draw depends on the batch or the grid.

struct RandomWords {
    unsigned long long word[4];
};

__device__ RandomWords philox(unsigned long long seed, long long place, long long attempt,
                              long long replicate) {
    const unsigned long long factor0 = 0xD2E7470EE14C6C93ULL, factor1 = 0xCA5A826395121157ULL;
    unsigned long long a = place + 1, b = attempt, c = replicate, d = 0, key0 = seed, key1 = 0;
    for (int round = 0; round < 10; ++round) {
        const unsigned long long high0 = __umul64hi(factor0, a), low0 = factor0 * a;
        const unsigned long long high1 = __umul64hi(factor1, c), low1 = factor1 * c;
        a = high1 ^ b ^ key0;
        b = low1;
        c = high0 ^ d ^ key1;
        d = low0;
        key0 += 0x9E3779B97F4A7C15ULL;
        key1 += 0xBB67AE8584CAA73BULL;
    }
    return {{a, b, c, d}};
}

// The high half of `word` gives the radius, which reaches 6.7, and the low half the angle.
__device__ void normal_pair(unsigned long long word, float* pair) {
    const float unit = 1.0f / 4294967296.0f;
    const float radius = sqrtf(-2.0f * logf(((float)(unsigned)(word >> 32) + 0.5f) * unit));
    float sine, cosine;
    sincospif((float)(unsigned)word * (2.0f * unit), &sine, &cosine);
    pair[0] = radius * cosine;
    pair[1] = radius * sine;
}

// The root of a chi-squared draw, by Marsaglia and Tsang's method, which accepts over 95%.
__device__ double chi(long long degrees, unsigned long long seed, long long place,
                      long long replicate) {
    const double shift = 0.5 * degrees - 1.0 / 3.0;
    for (long long attempt = 1;; ++attempt) {
        const RandomWords random = philox(seed, place, attempt, replicate);
        float pair[2];
        normal_pair(random.word[0], pair);
        const double x = pair[0];
        if (degrees == 1) return fabs(x);
        const double root = 1.0 + x / sqrt(9.0 * shift), cube = root * root * root;
        const double uniform = ((double)(random.word[1] >> 12) + 0.5) / 4503599627370496.0;
        if (cube > 0.0 && log(uniform) < 0.5 * x * x + shift * (1.0 - cube + log(cube)))
            return sqrt(2.0 * shift * cube);
    }
}

extern "C" __global__ void __launch_bounds__(256)
draw_normals(const double* scales, long long n_scales, double noise, unsigned long long seed,
             long long first, long long n_replicates, long long n_rows, long long n_samples,
             float* out) {
    const long long size = n_rows * n_samples, eighth = (size + 7) / 8;
    const long long rows_apart = eighth / n_samples, columns_apart = eighth % n_samples;

    for (long long item = grid_thread(); item < n_replicates * eighth; item += grid_threads()) {
        const long long replicate = item / eighth, place = item % eighth;
        const RandomWords random = philox(seed, place, 0, first + replicate);
        float normals[8];
        for (int k = 0; k < 4; ++k) normal_pair(random.word[k], normals + 2 * k);

        long long row = place / n_samples, column = place % n_samples;
        for (int k = 0; k < 8; ++k) {
            if (row < n_rows) {
                const double scale = row < n_scales ? scales[row] : noise;
                const float value = column < row - n_scales ? 0.0f : (float)scale * normals[k];
                out[replicate * size + row * n_samples + column] = value;
            }
            const bool wraps = column + columns_apart >= n_samples;
            row += rows_apart + wraps;
            column += columns_apart - (wraps ? n_samples : 0);
        }
    }
}

// Runs after draw_normals. In a kernel of its own, the rejection loop holds up no other lanes.
extern "C" __global__ void __launch_bounds__(256)
draw_diagonals(long long n_scales, double noise, long long n_floor, unsigned long long seed,
               long long first, long long n_replicates, long long n_rows, long long n_samples,
               float* out) {
    const long long size = n_rows * n_samples, height = n_rows - n_scales;
    for (long long item = grid_thread(); item < n_replicates * height; item += grid_threads()) {
        const long long replicate = item / height, k = item % height;
        out[replicate * size + (n_scales + k) * n_samples + k] =
            (float)(noise * chi(n_floor - k, seed, k, first + replicate));
    }
}
