// Runs a kernel on the CPU: blocks in turn, and each thread of a block as a fibre.
//
// This file is never instrumented. It tells the sanitizers of each switch, and tells the thread
// sanitizer of no order but CUDA's own: __syncthreads() orders memory, and a shuffle does not.
// Under that sanitizer odd and even blocks run at once, so that it sees races between blocks.

#include <pthread.h>
#include <sanitizer/asan_interface.h>
#include <sanitizer/tsan_interface.h>
#include <stdlib.h>
#include <ucontext.h>

#include "cuda_on_cpu.h"

constexpr unsigned WARP = 32, MAX_THREADS = 1024, SHARED_BYTES = 48 * 1024, STACK_BYTES = 1 << 18;

PER_RUNNER emulator::Index threadIdx, blockIdx, blockDim, gridDim;
alignas(16) thread_local unsigned char dynamic_shared[SHARED_BYTES];

#ifdef WITH_ASAN
#define IF_ASAN(...) __VA_ARGS__
#else
#define IF_ASAN(...)
#endif
#ifdef WITH_TSAN
#define IF_TSAN(...) __VA_ARGS__
constexpr unsigned N_RUNNERS = 2;
#else
#define IF_TSAN(...)
constexpr unsigned N_RUNNERS = 1;
#endif

namespace {

enum State { UNSTARTED, DONE, AT_BLOCK_BARRIER, AT_WARP_BARRIER };

struct Context {
    void* registers[5];
    const void* stack;
    size_t stack_bytes;
    void* tsan_fibre;
};

struct Fibre : Context {
    State state;
    int line;
    unsigned n_barriers, n_exchanges;
};

struct Launch {
    const emulator::Kernel* kernel;
    unsigned n_blocks, n_threads, shared_bytes;
    void** arguments;
    bool reverse;
};

struct Runner {
    Launch launch;
    unsigned first_block, first_of_warp, turn;
    const char* fault;
    Context scheduler;
    Fibre fibres[MAX_THREADS], *running;
    // Two sets, since a lane may reach its next exchange before another has read this one.
    unsigned long long slots[2][MAX_THREADS];
    char barrier_tokens[2], start_token, end_token;
};

Runner runners[N_RUNNERS];
PER_RUNNER Runner* runner;

void announce_switch([[maybe_unused]] Context& to) {
    IF_ASAN(__sanitizer_start_switch_fiber(nullptr, to.stack, to.stack_bytes));
    IF_TSAN(__tsan_switch_to_fiber(to.tsan_fibre, __tsan_switch_to_fiber_no_sync));
}

[[gnu::noinline]] void jump(Context& to) { __builtin_longjmp(to.registers, 1); }

// swapcontext would make a system call at each of millions of switches.
[[gnu::noinline]] void switch_context(Context& from, Context& to, ucontext_t* entry = nullptr) {
    if (__builtin_setjmp(from.registers) == 0) {
        announce_switch(to);
        if (entry) setcontext(entry);
        jump(to);
    }
    IF_ASAN(__sanitizer_finish_switch_fiber(nullptr, nullptr, nullptr));
}

unsigned thread_at(const Runner& own, unsigned turn) {
    return own.first_of_warp + (own.launch.reverse ? WARP - 1 - turn : turn);
}

Fibre& take_turn(Runner& own) {
    threadIdx.x = thread_at(own, own.turn);
    return *(own.running = own.fibres + threadIdx.x);
}

// Hand over to the warp's next lane, or after the last one to the scheduler.
[[gnu::always_inline]] inline void park(Runner& own, State state, int line) {
    Fibre& fibre = *own.running;
    fibre.state = state;
    fibre.line = line;
    const bool has_next =
        ++own.turn < WARP && own.fibres[thread_at(own, own.turn)].state != UNSTARTED;
    switch_context(fibre, has_next ? take_turn(own) : own.scheduler);
}

void fibre_main() {
    Runner& own = *runner;
    IF_ASAN(Context& from = own.scheduler);
    IF_ASAN(__sanitizer_finish_switch_fiber(nullptr, &from.stack, &from.stack_bytes));
    while (true) {
        own.running->n_barriers = own.running->n_exchanges = 0;
        IF_TSAN(__tsan_acquire(&own.start_token));
        own.launch.kernel->call(own.launch.arguments);
        IF_TSAN(__tsan_release(&own.end_token));
        park(own, DONE, 0);
    }
}

void start(Runner& own, Fibre& fibre) {
    if (!fibre.stack) {
        // Stacks of one size would all have their tops in the same few cache sets.
        fibre.stack_bytes = STACK_BYTES + (&fibre - own.fibres) % 64 * 448;
        fibre.stack = malloc(fibre.stack_bytes);
        IF_TSAN(fibre.tsan_fibre = __tsan_create_fiber(0));
    }
    ucontext_t entry;
    getcontext(&entry);
    entry.uc_stack.ss_sp = const_cast<void*>(fibre.stack);
    entry.uc_stack.ss_size = fibre.stack_bytes;
    entry.uc_link = nullptr;
    makecontext(&entry, fibre_main, 0);
    switch_context(own.scheduler, fibre, &entry);
}

bool alike(const Fibre* fibres, unsigned count) {
    for (unsigned i = 1; i < count; ++i)
        if (fibres[i].state != fibres[0].state || fibres[i].line != fibres[0].line) return false;
    return true;
}

// Run a warp until it ends or reaches a block barrier. Return false if its lanes part ways.
bool run_warp(Runner& own, unsigned first) {
    own.first_of_warp = first;
    do {
        for (own.turn = 0; own.turn < WARP;) {
            Fibre& fibre = take_turn(own);
            if (fibre.state == UNSTARTED) start(own, fibre);
            else switch_context(own.scheduler, fibre);
        }
        if (!alike(own.fibres + first, WARP)) return false;
    } while (own.fibres[first].state == AT_WARP_BARRIER);
    return true;
}

bool run_block(Runner& own) {
    const unsigned n_threads = own.launch.n_threads;
    memset(dynamic_shared, 0xFF, own.launch.shared_bytes);  // Unset values read as NaN.
    IF_TSAN(__tsan_release(&own.start_token));
    do {
        for (unsigned turn = 0; turn < n_threads; turn += WARP)
            if (!run_warp(own, own.launch.reverse ? n_threads - WARP - turn : turn)) return false;
        if (!alike(own.fibres, n_threads)) return false;
    } while (own.fibres[0].state == AT_BLOCK_BARRIER);
    IF_TSAN(__tsan_acquire(&own.end_token));
    return true;
}

void* run_blocks(void* argument) {
    Runner& own = *(runner = static_cast<Runner*>(argument));
    const Launch& launch = own.launch;
    IF_TSAN(own.scheduler.tsan_fibre = __tsan_get_current_fiber());
    IF_ASAN(__asan_poison_memory_region(dynamic_shared, SHARED_BYTES));
    IF_ASAN(__asan_unpoison_memory_region(dynamic_shared, launch.shared_bytes));
    blockDim.x = launch.n_threads;
    gridDim.x = launch.n_blocks;
    own.fault = nullptr;
    for (unsigned turn = own.first_block; turn < gridDim.x && !own.fault; turn += N_RUNNERS) {
        blockIdx.x = launch.reverse ? gridDim.x - 1 - turn : turn;
        if (!run_block(own)) own.fault = "did not reach the same barrier";
    }
    if (own.fault)
        for (Fibre& fibre : own.fibres) fibre.state = UNSTARTED;
    return nullptr;
}

const emulator::Kernel* find(const char* name) {
    const emulator::Kernel* kernel = emulator::kernels;
    while (kernel->name && strcmp(kernel->name, name) != 0) ++kernel;
    return kernel;
}

}  // namespace

void emulator::block_barrier(int line) {
    Runner& own = *runner;
    IF_TSAN(char* token = own.barrier_tokens + own.running->n_barriers++ % 2);
    IF_TSAN(__tsan_release(token));
    park(own, AT_BLOCK_BARRIER, line);
    IF_TSAN(__tsan_acquire(token));
}

// Return the values of all 32 lanes. Only whole warps are emulated.
const unsigned long long* emulator::warp_exchange(unsigned mask, unsigned long long bits,
                                                  int line) {
    Runner& own = *runner;
    if (mask != 0xffffffffu) own.fault = "exchanged values under a mask that lacks a lane";
    const unsigned thread = own.running - own.fibres;
    unsigned long long* slots = own.slots[own.running->n_exchanges++ % 2];
    slots[thread] = bits;
    park(own, AT_WARP_BARRIER, line);
    return slots + thread / WARP * WARP;
}

extern "C" const char* kernel_signature(const char* name) { return find(name)->signature; }

// Return what the threads of a block did wrong, or null. The first `n_skipped` blocks do not run.
extern "C" const char* launch_kernel(const char* name, unsigned n_blocks, unsigned n_threads,
                                     unsigned shared_bytes, void** arguments, bool reverse,
                                     unsigned n_skipped) {
    pthread_t threads[N_RUNNERS];
    for (unsigned i = 0; i < N_RUNNERS; ++i) {
        runners[i].launch = {find(name), n_blocks, n_threads, shared_bytes, arguments, reverse};
        runners[i].first_block = n_skipped + i;
        if (i > 0) pthread_create(threads + i, nullptr, run_blocks, runners + i);
    }
    run_blocks(runners);
    const char* fault = runners[0].fault;
    for (unsigned i = 1; i < N_RUNNERS; ++i) {
        pthread_join(threads[i], nullptr);
        if (!fault) fault = runners[i].fault;
    }
    return fault;
}
