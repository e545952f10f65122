"""CLS files: the classes of a GCT file's samples, in its order."""

import re

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import listing, quote

_COUNTS = re.compile(r"(\d+)\s+(\d+)\s+1")


def read_classes(text: str) -> tuple[list[str], list[str]]:
    """Return each sample's class, and notes."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if lines and lines[0].lower() == "#numeric":
        raise InputError("It is a continuous CLS file, which holds measurements and no classes.")
    if len(lines) < 2 or not (counts := _COUNTS.fullmatch(lines[0])):
        raise InputError(
            "A CLS file has three lines: the numbers of samples and classes and a 1, then # and "
            f"the class names, then the labels. This one starts {quote(text[:40])}."
        )
    has_names = lines[1].startswith("#")
    names = lines[1][1:].split() if has_names else []
    labels = " ".join(lines[1 + has_names :]).split()
    used = list(dict.fromkeys(labels))
    if len(labels) != int(counts[1]) or len(used) > int(counts[2]):
        raise InputError(
            f"Line 1 announces {counts[1]} samples in {counts[2]} classes, but there are "
            f"{len(labels):,} labels in {len(used):,} ({listing(used)}). Mend whichever is wrong."
        )
    if not names or set(used) <= set(names):
        return labels, []
    if len(names) != len(used):
        return labels, [f"The labels were kept as typed: line 2 has {len(names)} class names."]
    if all(label.isdecimal() for label in used) and used != sorted(used, key=int):
        # GSEA names classes in order of appearance and GenePattern by number.
        return labels, [
            f"The labels were kept as numbers: they first appear as {listing(used)}, so it is "
            f"not clear which of {listing(names)} each one means."
        ]
    pairs = dict(zip(used, names, strict=True))
    note = ", ".join(f"{quote(label)} is {quote(name)}" for label, name in list(pairs.items())[:5])
    return [pairs[label] for label in labels], [f"Classes were named as on line 2: {note}."]
