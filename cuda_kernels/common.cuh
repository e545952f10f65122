// Shared by every kernel. The launcher joins this text to each .cu file, because CuPy's cache
// does not notice a change in an included file. NVRTC has no standard headers.
//
// Grids and blocks are one-dimensional, and a block is a whole number of warps. Every thread
// of a block must reach each block_* call, and every thread receives its result. These calls
// follow a fixed tree, so one block size always gives the same bits. They are not memory
// barriers: a block of one warp never leaves its registers.

#define WARP 32
#define ALL_LANES 0xffffffffu

// The `shared_bytes` of the launch. One untyped declaration serves all kernels.
extern __shared__ __align__(16) unsigned char dynamic_shared[];

// This block's `size` values of working memory: shared, unless the launch passed a `spill`.
template <typename T>
__device__ inline T* workspace(T* spill, long long size) {
    return spill ? spill + blockIdx.x * size : reinterpret_cast<T*>(dynamic_shared);
}

__device__ inline double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }

__device__ inline long long grid_thread() {
    return (long long)blockIdx.x * blockDim.x + threadIdx.x;
}

__device__ inline long long grid_threads() { return (long long)gridDim.x * blockDim.x; }

// Return how many of the rising `values` are below `limit`, or not above it if `or_equal`.
template <typename T>
__device__ inline long long count_below(const T* values, long long size, T limit,
                                        bool or_equal = false) {
    long long low = 0, high = size;
    while (low < high) {
        const long long middle = low + (high - low) / 2;
        if (values[middle] < limit || (or_equal && values[middle] == limit)) low = middle + 1;
        else high = middle;
    }
    return low;
}

#define SPLITMIX_STEP 0x9E3779B97F4A7C15ULL

__device__ inline unsigned long long splitmix(unsigned long long state) {
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9ULL;
    state = (state ^ (state >> 27)) * 0x94D049BB133111EBULL;
    return state ^ (state >> 31);
}

// A value and the position at which it was found.
struct Located {
    double value;
    long long index;
};

struct Add {
    template <typename T>
    __device__ T operator()(T a, T b) const { return a + b; }
};

struct Larger {
    template <typename T>
    __device__ T operator()(T a, T b) const { return b > a ? b : a; }
};

struct Smaller {
    template <typename T>
    __device__ T operator()(T a, T b) const { return b < a ? b : a; }
};

// The lesser value; among equals, the lower position.
struct FirstLeast {
    __device__ Located operator()(Located a, Located b) const {
        return b.value < a.value || (b.value == a.value && b.index < a.index) ? b : a;
    }
};

__device__ inline int from_lane(int own, int lane) { return __shfl_sync(ALL_LANES, own, lane); }

__device__ inline float from_lane(float own, int lane) { return __shfl_sync(ALL_LANES, own, lane); }

// Return another lane's copy of a value or structure that is made of 8-byte fields.
template <typename T>
__device__ inline T from_lane(T own, int lane) {
    static_assert(sizeof(T) % 8 == 0, "shuffled in words of 8 bytes");
    long long words[sizeof(T) / 8];
    memcpy(words, &own, sizeof(T));
    for (unsigned i = 0; i < sizeof(T) / 8; ++i) words[i] = __shfl_sync(ALL_LANES, words[i], lane);
    memcpy(&own, words, sizeof(T));
    return own;
}

// Combine within each group of `lanes` neighbours, a power of two. `combine` must commute, so
// that both lanes of a pair compute the same bits.
template <typename T, typename Combine>
__device__ inline T warp_reduce(T value, Combine combine, int lanes = WARP) {
    for (int distance = lanes / 2; distance > 0; distance /= 2)
        value = combine(value, from_lane(value, (threadIdx.x % WARP) ^ distance));
    return value;
}

// Of the values of a block's threads: those of the earlier threads combined, and all combined.
template <typename T>
struct Scan {
    T before, total;
};

// Turn a scan within each warp into one over the block.
template <typename T, typename Combine>
__device__ inline Scan<T> join_warps(Scan<T> in_warp, Combine combine) {
    // Two arrays, so that the next call may write the first while the second is still being read.
    __shared__ T totals[WARP], so_far[WARP];
    const unsigned warp = threadIdx.x / WARP, n_warps = blockDim.x / WARP;
    if (n_warps == 1) return in_warp;
    if (threadIdx.x % WARP == 0) totals[warp] = in_warp.total;
    __syncthreads();
    if (threadIdx.x == 0) {
        T running = so_far[0] = totals[0];
#pragma unroll 1
        for (unsigned i = 1; i < n_warps; ++i) running = so_far[i] = combine(running, totals[i]);
    }
    __syncthreads();
    const T before = warp > 0 ? combine(so_far[warp - 1], in_warp.before) : in_warp.before;
    return {before, so_far[n_warps - 1]};
}

template <typename T, typename Combine>
__device__ inline T block_reduce(T value, Combine combine) {
    return join_warps(Scan<T>{value, warp_reduce(value, combine)}, combine).total;
}

template <typename T>
__device__ inline T block_sum(T value) { return block_reduce(value, Add()); }

template <typename T>
__device__ inline T block_max(T value) { return block_reduce(value, Larger()); }

// `combine(earlier, later)` need not commute. Thread 0 has `nothing` before it.
template <typename T, typename Combine>
__device__ inline Scan<T> block_scan(T value, T nothing, Combine combine) {
    const int lane = threadIdx.x % WARP;
    for (int distance = 1; distance < WARP; distance *= 2) {
        const T earlier = from_lane(value, (lane + WARP - distance) % WARP);
        if (lane >= distance) value = combine(earlier, value);
    }
    const T previous = from_lane(value, (lane + WARP - 1) % WARP);
    return join_warps(Scan<T>{lane > 0 ? previous : nothing, from_lane(value, WARP - 1)}, combine);
}

// Count the threads for which `flag` holds: the places of a compaction.
__device__ inline Scan<int> block_count(bool flag) {
    const unsigned votes = __ballot_sync(ALL_LANES, flag);
    const unsigned earlier = (1u << (threadIdx.x % WARP)) - 1u;
    return join_warps(Scan<int>{__popc(votes & earlier), __popc(votes)}, Add());
}
