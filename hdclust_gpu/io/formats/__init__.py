"""One module per format, each with `read(path, options)`, and what those of plain arrays share."""

from collections.abc import Mapping
from typing import Any

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.names import listing, quote
from hdclust_gpu.io.options import Options, option


def choose_array(shapes: Mapping[str, tuple[int, ...]], layer: str | None) -> str:
    """Return the name of the array that was asked for, or of the only matrix."""
    if layer is not None:
        if layer not in shapes:
            raise InputError(f"It has no array {quote(layer)}. It has {listing(shapes, 20)}.")
        return layer
    matrices = [name for name, shape in shapes.items() if len(shape) == 2]
    if len(matrices) == 1:
        return matrices[0]
    described = ", ".join(f"{quote(name)} {shapes[name]}" for name in (matrices or [*shapes])[:20])
    if not matrices:
        raise InputError(f"It has no two-dimensional array. It has: {described or 'nothing'}.")
    raise InputError(f"It has several matrices: {described}. Choose one with {option('layer')}.")


def plain_array(values: Any, kind: str, options: Options, name: str | None = None) -> Contents:
    """Describe an array that has no names. Arrays are samples x features by convention."""
    notes = [] if name is None else [f"Read the array {quote(name)}."]
    if options.samples != "auto":
        return Contents(values, kind, options.samples, notes=notes)
    notes.append("Samples were taken to be in rows, as is usual for an array.")
    return Contents(values, kind, "rows", notes=notes)
