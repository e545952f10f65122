// Repeats recorded launches, in a program of its own so that a sanitizer can watch them.
// Each array gets an allocation of exactly its size. `Launch.record` writes the input.

#include <stdio.h>
#include <stdlib.h>

extern "C" const char* launch_kernel(const char* name, unsigned n_blocks, unsigned n_threads,
                                     unsigned shared_bytes, void** arguments, bool reverse,
                                     unsigned n_skipped);

enum Kind { NUMBER, ARRAY, NULL_POINTER };
constexpr int MAX_ARGUMENTS = 32;

int main() {
    char name[64];
    unsigned n_blocks, n_threads, shared_bytes, n_arguments;
    while (scanf("%63s%u%u%u%u", name, &n_blocks, &n_threads, &shared_bytes, &n_arguments) == 5) {
        void *contents[MAX_ARGUMENTS], *arguments[MAX_ARGUMENTS];
        for (unsigned i = 0; i < n_arguments; ++i) {
            int kind;
            size_t n_bytes;
            if (scanf("%d %zu:", &kind, &n_bytes) != 2) abort();
            contents[i] = kind == NULL_POINTER ? nullptr : malloc(n_bytes);
            if (n_bytes > 0 && fread(contents[i], n_bytes, 1, stdin) != 1) abort();
            arguments[i] = kind == NUMBER ? contents[i] : contents + i;
        }
        puts(name);
        fflush(stdout);
        if (auto fault = launch_kernel(name, n_blocks, n_threads, shared_bytes, arguments, 0, 0)) {
            fprintf(stderr, "The threads of %s %s.\n", name, fault);
            return 1;
        }
        for (unsigned i = 0; i < n_arguments; ++i) free(contents[i]);
    }
}
