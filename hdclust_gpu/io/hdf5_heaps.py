"""Find the one kind of damage on which the HDF5 library hangs instead of failing.

Strings of varying length lie in "global heaps". The library steps from one object to the next by
the size in each one's header, and never ends if zeros have overwritten a header.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from hdclust_gpu.errors import InputError

_SIGNATURE = b"GCOL\x01\0\0\0"
_OBJECT = struct.Struct("<H6xQ")
_BLOCK, _MOST_HEAP_BYTES = 2**22, 2**24
# Of a larger file only the two ends are searched. Names are written before or after the values.
_END_BYTES = 2**28


def _heap_offsets(file: IO[bytes], size: int) -> Iterator[int]:
    for start in range(0, size, _BLOCK):
        if start < _END_BYTES or start >= size - _END_BYTES:
            file.seek(start)
            block, at = file.read(_BLOCK + len(_SIGNATURE) - 1), -1
            while (at := block.find(_SIGNATURE, at + 1)) >= 0:
                yield start + at


def _is_endless(heap: bytes) -> bool:
    at = 0
    while at + _OBJECT.size <= len(heap):
        index, size = _OBJECT.unpack_from(heap, at)
        # Object 0 is the free space, whose size includes its header.
        step = (_OBJECT.size + (size + 7) // 8 * 8 if index else size) % 2**64
        if step == 0:
            return True
        at += step
    return False


def check_heaps(path: Path) -> None:
    with path.open("rb") as file:
        superblock = file.read(16).ljust(16, b"\0")
        if superblock[14 if superblock[8] < 2 else 10] != 8:  # Lengths are not of the usual size.
            return
        for offset in _heap_offsets(file, path.stat().st_size):
            file.seek(offset + len(_SIGNATURE))
            n_bytes = int.from_bytes(file.read(8), "little") - 16
            if _is_endless(file.read(max(0, min(n_bytes, _MOST_HEAP_BYTES)))):
                raise InputError(
                    f"It is damaged among the names stored at byte {offset:,}. Copy, download or "
                    "save it again."
                )
