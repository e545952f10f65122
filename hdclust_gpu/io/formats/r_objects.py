"""R's serialisation, as a tree of values and attributes.

Functions, compiled code and pointers are stepped over, and nothing is evaluated.
"""

import re
import struct
from collections.abc import Generator
from itertools import zip_longest
from pathlib import Path
from typing import Any, cast

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.files import Unpacked, damaged
from hdclust_gpu.io.names import BYTES_PER_NAME, as_names, decode

SYMBOL, PAIRS, FUNCTION, ENVIRONMENT, CALL, STRING, LOGICAL = 1, 2, 3, 4, 6, 9, 10
INTEGER, REAL, COMPLEX, TEXT, LIST, EXPRESSION, CODE = 13, 14, 15, 16, 19, 20, 21
POINTER, WEAK_POINTER, RAW, S4, COMPACT, NULL, REFERENCE = 22, 23, 24, 25, 238, 254, 255
_LINKS = {PAIRS, FUNCTION, 5, CALL, 17}  # Also promises, and the arguments "...".
_PRIMITIVES, _PACKAGES = {7, 8}, {247, 248, 249}
_CONSTANTS = {241, 242, 250, 251, 252, 253, NULL}  # Such as the global environment.
# In compiled code: links with attributes, and the first and later uses of a shared link.
_WITH_ATTRIBUTES, _SHARED, _SHARED_AGAIN = {239, 240}, 244, 243
_CODE_LINKS = {PAIRS, CALL, _SHARED, *_WITH_ATTRIBUTES}
_STORED_AS = {LOGICAL: "i4", INTEGER: "i4", REAL: "f8", COMPLEX: "f8", RAW: "u1"}
_HAS_ATTRIBUTES, _HAS_TAG, _MISSING_INTEGER = 1 << 9, 1 << 10, -(2**31)
_DEEPEST = 50_000  # R's own stack ends sooner.
_BYTES_PER_OBJECT = 300

# A step of the parser yields the steps that it waits for, so that no nest exhausts Python's stack.
_Step = Generator[Any, Any, Any]


class RObject:
    """Asking an object for a part that it lacks gives an empty one, as NULL does in R."""

    def __init__(self, type: int = NULL, value: Any = None) -> None:
        self.type, self.value, self.slots = type, value, dict[str, RObject]()

    def __bool__(self) -> bool:
        return self.type not in (NULL, SYMBOL)  # A slot that is NULL holds a symbol.

    def __getitem__(self, name: str) -> "RObject":
        """Return a slot or an attribute."""
        return self.slots.get(name) or RObject()

    @property
    def items(self) -> dict[str, "RObject"]:
        """The members of a list of any kind, or of an environment."""
        if self.type == LIST:
            pairs = enumerate(zip_longest(self["names"].texts, self.parts), start=1)
            return {name or str(number): part for number, (name, part) in pairs}
        if self.type == S4:
            return (self["listData"] or self[".xData"]).items
        return dict(self.value or ()) if self.type in (PAIRS, ENVIRONMENT) else {}

    @property
    def parts(self) -> list["RObject"]:
        return self.value if self.type == LIST else []

    @property
    def texts(self) -> list[str]:
        return ["NA" if text is None else text for text in self.value] if self.type == TEXT else []

    @property
    def kind(self) -> str:
        words = {LIST: "list", FUNCTION: "function", TEXT: "character", ENVIRONMENT: "environment"}
        return next(iter(self["class"].texts), words.get(self.type, "vector"))

    @property
    def numbers(self) -> np.ndarray:
        if self.type not in (LOGICAL, INTEGER, REAL):
            return np.empty(0)
        values = self.value.astype(self.value.dtype.newbyteorder("="))
        if self.type == REAL and self.kind != "integer64":
            values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN.
            return values
        values = values.view(np.int64) if self.type == REAL else values
        if (missing := values == np.iinfo(values.dtype).min).any():
            return np.where(missing, np.nan, values)
        return values != 0 if self.type == LOGICAL else values

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, (self["dim"] or self["Dim"]).numbers))

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) == 2 and self.type in (LOGICAL, INTEGER, REAL, S4)

    @property
    def is_frame(self) -> bool:
        return bool(self.parts and self["row.names"]) or self.kind in ("DFrame", "DataFrame")

    @property
    def names(self) -> np.ndarray | None:
        return as_names(self.texts) if self.type == TEXT and self.value else None

    @property
    def dimnames(self) -> list[np.ndarray | None]:
        return [side.names for side in (self["dimnames"] or self["Dimnames"]).parts] or [None, None]


class _Parser:
    def __init__(self, data: bytearray) -> None:
        if (start := re.match(rb"(RD[XAB]\d\r?\n)?([XAB])\r?\n", data)) is None:
            raise damaged("it does not start as an R file does")
        self.data, self.at, self.is_workspace = data, start.end(), bool(start[1])
        self.is_ascii, self.order = start[2] == b"A", "<" if start[2] == b"B" else ">"
        self.unpack = struct.Struct(f"{self.order}i").unpack_from
        self.shared, self.n_bytes, self.next_check = list[RObject](), len(data), 0

    def advance(self, n_bytes: int) -> int:
        """Step over so many bytes, and return where they start."""
        if not 0 <= n_bytes <= len(self.data) - self.at:
            raise damaged("it ends before the objects that it declares")
        self.at += n_bytes
        return self.at - n_bytes

    def charge(self, n_bytes: int) -> None:
        self.n_bytes += n_bytes
        if self.n_bytes > self.next_check:
            require_memory(self.n_bytes, "Reading its objects")
            self.next_check = self.n_bytes + 2**22  # Asking for the limit takes time.

    def line(self) -> bytes:
        start = self.advance(self.data.find(b"\n", self.at) + 1 - self.at)
        return bytes(self.data[start : self.at].strip())

    def integer(self) -> int:
        return int(self.line()) if self.is_ascii else self.unpack(self.data, self.advance(4))[0]

    def length(self) -> int:
        if (length := self.integer()) == -1:  # Beyond 31 bits, it follows in two halves.
            length = self.integer() << 32 | self.integer() & 0xFFFFFFFF
        self.at = self.advance(length)  # No item is shorter than a byte.
        return length

    def string(self) -> str | None:
        if (length := self.integer()) == -1:
            return None
        if self.is_ascii:
            escaped = self.line().replace(b"\\?", b"?")
            return decode(escaped.decode("unicode_escape").encode("latin-1"))
        return decode(bytes(self.data[self.advance(length) : self.at]))

    def strings(self) -> list[str | None]:
        self.charge((length := self.length()) * BYTES_PER_NAME)
        texts = []
        for _ in range(length):
            if self.integer() & 255 != STRING:
                raise damaged("a list of names holds something else")
            texts.append(self.string())
        return texts

    def array(self, kind: int) -> np.ndarray:
        length = self.length() * (2 if kind == COMPLEX else 1)
        dtype = np.dtype(self.order + _STORED_AS[kind])
        if not self.is_ascii:
            return np.frombuffer(self.data, dtype, length, self.advance(length * dtype.itemsize))
        self.charge(length * dtype.itemsize)
        values = np.empty(length, dtype)
        for place in range(length):
            if (word := self.line().decode()) == "NA":
                values[place] = np.nan if dtype.kind == "f" else _MISSING_INTEGER
            else:
                values[place] = float.fromhex(word) if kind == RAW or "x" in word else float(word)
        return values

    def links(self, flags: int, found: RObject) -> _Step:
        """Read a chain of tagged values. It may be as long as a workspace has objects."""
        found.value = []
        while flags & 255 in _LINKS:
            if flags & _HAS_ATTRIBUTES:
                found.slots |= (yield self.item()).items
            tag = (yield self.item()) if flags & _HAS_TAG else RObject()
            found.value.append((tag.value if tag.type == SYMBOL else "", (yield self.item())))
            flags = self.integer()
        yield self.item(flags)
        return found

    def code(self) -> _Step:
        yield self.item()
        for _ in range(self.length()):
            kind = self.integer()
            yield self.code() if kind == CODE else self.code_links(kind)

    def code_links(self, kind: int) -> _Step:
        while kind in _CODE_LINKS:
            if kind == _SHARED:
                _, kind = self.integer(), self.integer()
            for _ in range(2 if kind in _WITH_ATTRIBUTES else 1):
                yield self.item()
            yield self.code_links(self.integer())
            kind = self.integer()
        if kind == _SHARED_AGAIN:
            self.integer()
        else:
            yield self.item()

    def expand(self, form: str, state: RObject) -> RObject:
        """Write out a vector that R keeps as a rule, such as 1:n, or in a wrapper."""
        if form.startswith("compact_"):
            length, first, step = state.numbers
            self.charge(abs(int(length)) * 16)
            kind = INTEGER if form == "compact_intseq" else REAL
            return RObject(kind, (first + step * np.arange(length)).astype(_STORED_AS[kind]))
        if form == "deferred_string":
            self.charge(len(numbers := state.value[0][1].numbers) * BYTES_PER_NAME)
            return RObject(TEXT, [None if n != n else f"{n:.15g}" for n in numbers.tolist()])
        if form.startswith("wrap_"):
            return RObject(state.value[0][1].type, state.value[0][1].value)
        return RObject(COMPACT)

    def item(self, flags: int | None = None) -> _Step:
        flags = self.integer() if flags is None else flags
        self.charge(_BYTES_PER_OBJECT)
        found = RObject(kind := flags & 255)
        if kind == REFERENCE:
            return self.shared[(flags >> 8 or self.integer()) - 1]
        if kind in (SYMBOL, ENVIRONMENT, POINTER, WEAK_POINTER, *_PACKAGES):
            self.shared.append(found)
        if kind in _LINKS:
            return (yield self.links(flags, found))
        if kind in _STORED_AS:
            found.value = self.array(kind)
        elif kind == TEXT:
            found.value = self.strings()
        elif kind == STRING or kind in _PRIMITIVES:
            found.value = self.string()
        elif kind == SYMBOL:
            found.value = (yield self.item()).value
        elif kind in (LIST, EXPRESSION, POINTER):
            found.value, length = [], 2 if kind == POINTER else self.length()
            self.charge(length * _BYTES_PER_OBJECT)  # At once, to refuse a vast list unread.
            for _ in range(length):
                found.value.append((yield self.item()))
        elif kind == ENVIRONMENT:
            self.integer()  # Whether it is locked. Its parent follows, then its members.
            yield self.item()
            chains = [(yield self.item()), *(yield self.item()).parts]
            found.value = [pair for chain in chains for pair in chain.items.items()]
        elif kind == COMPACT:
            found = self.expand((yield self.item()).value[0][1].value, (yield self.item()))
        elif kind == CODE:
            self.integer()  # The number of shared links.
            yield self.code()
        elif kind in _PACKAGES:
            self.integer()  # Always 0.
            self.strings()
        elif kind not in (S4, WEAK_POINTER, *_CONSTANTS):
            raise damaged("it has an object of no known type")
        if flags & _HAS_ATTRIBUTES or kind in (ENVIRONMENT, COMPACT):
            found.slots = (yield self.item()).items
        return found

    def run(self) -> RObject:
        version, _, _ = self.integer(), self.integer(), self.integer()  # The others are R's.
        if version == 3:
            self.string()  # The encoding of the machine that wrote it.
        waiting, result = [self.item()], cast(Any, None)
        while waiting:
            try:
                waiting.append(waiting[-1].send(result))
                result = None
            except StopIteration as done:
                waiting.pop()
                result = done.value
            if len(waiting) > _DEEPEST:
                raise InputError("Its objects are nested too deeply. Save the matrix alone.")
        if self.data[self.at : self.at + 80].strip():
            raise damaged("it goes on after its last object")
        return result


def parse(path: Path) -> tuple[RObject, bool]:
    """Return a file's object, and whether that is the list of a workspace's objects."""
    with Unpacked(path) as source:  # The matrix is copied out, and perhaps put in order.
        parser = _Parser(source.whole(iter(source.read, b""), 3))
    return parser.run(), parser.is_workspace
