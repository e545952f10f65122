"""Bugs to plant in the real kernels, each with the words of the check that must catch it."""

from typing import NamedTuple


class Bug(NamedTuple):
    kernel: str
    correct: str
    wrong: str
    report: str


BUGS = {
    "write_past_output": Bug(
        "sort_rows", "i < width; i += n_threads) row", "i < padded; i += n_threads) row",
        "heap-buffer-overflow",
    ),
    "write_past_shared": Bug(
        "sort_rows", "thread; i < padded;", "thread; i <= padded;", "use-after-poison"
    ),
    "missing_barrier": Bug(
        "sort_rows", "__syncthreads();  // The next stage", "// The next stage", "data race"
    ),
    "divergent_barrier": Bug(
        "sort_rows", "__syncthreads();  // The next stage", "if (thread < 5) __syncthreads(); //",
        "same barrier",
    ),
    "index_past_static_shared": Bug(
        "ks_scan", "double gap = 0.0;",
        "__shared__ double few[8]; few[threadIdx.x] = 0.0; double gap = few[threadIdx.x];",
        "out of bounds",
    ),
    "offset_in_32_bits": Bug(
        "ks_scan", "rows + feature * width;",
        "rows + (int)feature * 0x7fffffff / 0x7fffffff * width;", "signed integer overflow",
    ),
    "race_between_blocks": Bug(
        "ks_scan", "scores[feature] = gap /", "scores[0] += gap /", "data race"
    ),
    "lane_missing_from_mask": Bug(
        "ks_scan", "gap = block_max(gap);", "gap = block_max(__shfl_sync(0x7fffffffu, gap, 0));",
        "lacks a lane",
    ),
    "wrong_divisor": Bug("ks_scan", "mean * mean) / n);", "mean * mean) / (n - 1));", "Not equal"),
}  # fmt: skip
