"""Opening files: decompression, text encodings, optional libraries, and damage."""

import bz2
import codecs
import gzip
import importlib
import lzma
import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from hdclust_gpu.backend.resources import format_size, memory_limit, require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import listing, quote
from hdclust_gpu.io.options import option

BLOCK = 2**18
PACKED = r"(\.(gz|bz2|xz|zip))?"
# Text that packs better than this is nearly all one thing, and is charged at its full size.
_MOST_USUAL_RATIO = 100
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_UNPACKERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file or folder, but got a {type(path).__name__}.")
    if "://" in str(path):
        raise InputError(f"{str(path)!r} is an address. Download the file and pass its path.")
    return Path(os.path.expanduser(path))  # noqa: PTH111  Path.expanduser raises on "~draft.csv".


def damaged(problem: str) -> InputError:
    return InputError(f"It is damaged or cut short: {problem}. Copy, download or save it again.")


def need(module: str, what: str) -> Any:
    """Import an optional library, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {what} needs the package {module} ({error}). "
            'Install it with: pip install "hdclust_gpu[formats]"'
        ) from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn every failure to read `path` into an `InputError` that names the file.

    The libraries behind the formats raise anything from KeyError to zlib.error on damaged files.
    """
    name = quote(path.name or path)
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from None
    except FileNotFoundError as error:
        raise InputError(f"There is no file or folder {str(error.filename or path)!r}.") from None
    except PermissionError:
        raise InputError(f"Cannot read {name}: permission is denied.") from None
    except MemoryError:
        raise InputError(
            f"Cannot read {name}. It needs more memory than is free under the limit of "
            f"{format_size(memory_limit())}. Use a machine with more, and check --max-memory."
        ) from None
    except Warning:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {name}. It is damaged or cut short ({type(error).__name__}: "
            f"{str(error)[:200]!r}). Copy, download or save it again."
        ) from error


def zip_members(archive: zipfile.ZipFile) -> list[str]:
    """List an archive's files, without the hidden ones that macOS adds."""
    names = [name for name in archive.namelist() if not name.endswith("/")]
    return [name for name in names if not Path(name).name.startswith(("._", ".DS_Store"))]


class Unpacked:
    """The unpacked bytes of a file, which may be gzip, bz2, xz or a zip of one file."""

    def __init__(self, path: Path) -> None:
        self.path, self.packed, self.n_read = path, False, 0
        self._size, self._limit = path.stat().st_size, memory_limit()
        with ExitStack() as stack:
            self._raw = stack.enter_context(path.open("rb"))
            self._stream = self._unpack(stack)
            self._stack = stack.pop_all()

    def _unpack(self, stack: ExitStack) -> IO[bytes]:
        stream: Any = self._raw
        # Browsers and archives sometimes wrap a file that is compressed already.
        for _ in range(2):
            magic = stream.read(10)
            stream.seek(0)
            if magic.startswith(b"PK\x03\x04") and not self.packed:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                if len(members := zip_members(archive)) != 1:
                    raise InputError(
                        f"The archive holds {len(members)} files ({listing(members)}). "
                        "Unpack it and pass the file or folder that you want."
                    )
                stream = archive.open(members[0])
            elif found := [opener for key, opener in _UNPACKERS.items() if magic.startswith(key)]:
                stream = found[0](stream)
            else:
                break
            self.packed = True
            stack.enter_context(stream)
        return stream

    def __enter__(self) -> "Unpacked":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def read(self, size: int = BLOCK) -> bytes:
        """Return up to `size` bytes; none at the end."""
        block = self._stream.read(size)
        self.n_read += len(block)
        if self.packed:
            # The longest numbers take three times as many bytes in text as in memory.
            self.afford(self.n_read / 3)
            ratio = self.n_read / max(1, self._raw.tell())
            if ratio > _MOST_USUAL_RATIO and self.n_read > self._limit / 64:
                require_memory(ratio * self._size, "Unpacking it")
        return block

    def whole(self, blocks: Iterable[bytes], growth: float) -> bytearray:
        """Gather blocks of this file, each byte of which will take `growth` bytes of memory."""
        data = bytearray()
        for block in blocks:
            data += block
            self.afford(growth * len(data))
        return data

    def afford(self, n_bytes: float) -> None:
        """Refuse the file if the part read so far, which needs `n_bytes`, shows it cannot fit."""
        if n_bytes < self._limit / 16:
            return
        estimate = n_bytes * max(1.0, self._size / max(1, self._raw.tell()))
        if n_bytes > self._limit or estimate > 2 * self._limit:
            require_memory(estimate, "Unpacking and reading it" if self.packed else "Reading it")


def _guess_encoding(start: bytes) -> str | None:
    """Name the encoding if it is a wide one. None is UTF-8 or a one-byte code page."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def text_blocks(source: Unpacked, encoding: str | None = None) -> Iterator[bytes]:
    """Yield a text file in blocks that agree with ASCII, without its byte-order mark."""
    block = source.read()
    encoding = encoding or _guess_encoding(block)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    first = True
    while block:
        following = source.read()
        if decoder:
            try:
                block = decoder.decode(block, final=not following).encode()
            except UnicodeError as error:
                raise InputError(
                    f"It is not valid {encoding} text ({error}). If it is whole, name its "
                    f"encoding with {option('encoding')}."
                ) from None
        while first and block.startswith(codecs.BOM_UTF8):
            block = block[3:]
        if b"\0" in block:
            raise InputError(
                "It holds zero bytes, so it is damaged, or it is neither text nor a known binary "
                "format (xlsx, npy, npz, HDF5, h5ad, FCS). Save it again as CSV."
            )
        yield block if following else block.rstrip(b"\x1a")
        block, first = following, False


def hdf5_offset(path: Path) -> int | None:
    """Return where HDF5 starts in a file. MATLAB and mudata put a block of their own before it."""
    with Unpacked(path) as source:
        start = source.read(2**16 + 8)
    offsets = (0, *(2**power for power in range(9, 17)))
    return next((at for at in offsets if start.startswith(b"\x89HDF\r\n", at)), None)


def first_bytes(path: Path) -> tuple[bytes, bool]:
    """Return the start of a file's unpacked contents, and whether it was packed."""
    with Unpacked(path) as source:
        start = source.read(4096)
    if encoding := _guess_encoding(start):
        return start.decode(encoding, "ignore").encode(), source.packed
    return start.removeprefix(codecs.BOM_UTF8), source.packed
