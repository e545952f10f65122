// Enough of CUDA for g++ to compile the .cu files as they are. scheduler.cpp runs them.
#pragma once

#include <math.h>
#include <string.h>

#include <type_traits>
#include <utility>

namespace emulator {

struct Index {
    unsigned x;
};

// Park the running thread until its block or warp has arrived.
void block_barrier(int line);
const unsigned long long* warp_exchange(unsigned mask, unsigned long long own, int line);

struct Kernel {
    const char* name;
    void (*call)(void** arguments);
    // Two characters per parameter: NumPy's code for its type, then '*' for a pointer or else '.'.
    const char* signature;
};

// Defined beside the kernels; the last has no name.
extern const Kernel kernels[];

template <typename Parameter>
constexpr char type_code() {
    using T = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
    if (std::is_same_v<T, bool>) return '?';
    if (std::is_floating_point_v<T>) return sizeof(T) == 8 ? 'd' : 'f';
    return (std::is_signed_v<T> ? " bh i   q" : " BH I   Q")[sizeof(T)];
}

template <auto kernel>
struct Entry;

// The compiler reads the signature, so that it does not depend on the package's own parser.
template <typename... Parameters, void (*kernel)(Parameters...)>
struct Entry<kernel> {
    template <size_t... place>
    static void unpack(void** arguments, std::index_sequence<place...>) {
        kernel(*static_cast<Parameters*>(arguments[place])...);
    }
    static void call(void** arguments) {
        unpack(arguments, std::index_sequence_for<Parameters...>());
    }
    static constexpr char signature[][2] = {
        {type_code<Parameters>(), std::is_pointer_v<Parameters> ? '*' : '.'}..., {0, 0}};
};

template <typename T>
T shuffle(unsigned mask, T value, int lane, int line) {
    unsigned long long bits = 0;
    __builtin_memcpy(&bits, &value, sizeof value);
    bits = warp_exchange(mask, bits, line)[lane & 31];
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}

inline unsigned ballot(unsigned mask, bool flag, int line) {
    const unsigned long long* flags = warp_exchange(mask, flag, line);
    unsigned votes = 0;
    for (int lane = 0; lane < 32; ++lane) votes |= unsigned(flags[lane]) << lane;
    return votes;
}

}  // namespace emulator

#define EMULATED(space, name) \
    {#name, emulator::Entry<space::name>::call, emulator::Entry<space::name>::signature[0]}

#ifdef WITH_TSAN
#define PER_RUNNER __thread
#else
#define PER_RUNNER  // There is only one, and thread-local storage is slow in a shared library.
#endif
extern PER_RUNNER emulator::Index threadIdx, blockIdx, blockDim, gridDim;

#define __global__
#define __device__
#define __noinline__
#define __launch_bounds__(threads)
#define __align__(bytes) __attribute__((aligned(bytes)))
// A block has one operating-system thread to itself. Unlike `static`, this may follow `extern`.
#define __shared__ thread_local

#define __syncthreads() emulator::block_barrier(__LINE__)
#define __shfl_sync(mask, value, lane) emulator::shuffle(mask, value, lane, __LINE__)
#define __ballot_sync(mask, flag) emulator::ballot(mask, flag, __LINE__)

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
    return (unsigned __int128)a * b >> 64;
}

inline double __longlong_as_double(long long bits) {
    double value;
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}

inline long long __double_as_longlong(double value) {
    long long bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}

inline double normcdf(double z) { return 0.5 * erfc(-z * M_SQRT1_2); }

inline void sincospif(float turns, float* sine, float* cosine) {
    *sine = sin(M_PI * turns);
    *cosine = cos(M_PI * turns);
}
