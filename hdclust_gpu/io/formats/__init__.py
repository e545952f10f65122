"""One module per format, each with `read(path, options)`, and what several of them share."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import memory_limit
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.names import as_names, listing, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.orientation import Guess, from_vectors, names_what
from hdclust_gpu.io.stored import Stored

_GENES = re.compile(r"(?i)gene[ _]expression|gex|rna")


def choose(
    names: Collection[str],
    asked: str | None,
    usual: str | None,
    what: str,
    how: str,
    notes: list[str],
) -> str:
    """Pick the part of a file that the option `how` names, or else the usual or the only one."""
    name = asked or (usual if usual in names else next(iter(names)) if len(names) == 1 else None)
    name = name if name in names else {n.lower(): n for n in names}.get(str(name).lower())
    if name is None:
        unclear = f"It is not clear which {what} to read"
        problem = f"It has no {what} {quote(asked)}" if asked else unclear
        choices = f"Choose among {listing(names, 20)} with {option(how)}."
        raise InputError(f"{problem}. {choices}" if names else f"It has no {what}.")
    others = [other for other in names if other != name]
    instead = f"; {option(how)} can choose {listing(others, 12)} instead" * bool(others)
    notes.append(f"Read the {what} {quote(name)}{instead}.")
    return name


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


def plain_array(values: Any, kind: str, options: Options, vectors: Any = None) -> Contents:
    """Describe an array that has no names but `vectors`. By convention, samples are in rows."""
    contents, vectors = Contents(values, kind, options.samples), vectors or {}
    if options.samples == "auto":
        guess = from_vectors(values.shape, vectors)
        usual = Guess("rows", "that is usual for an array", bool(guess and guess.where != "rows"))
        contents.samples_in = (guess if guess and not guess.weak else usual).announce(
            contents.notes
        )
    attach_vectors(contents, vectors)
    return contents


def one_array(arrays: Any, kind: str, options: Options, load: Callable[[str], Any]) -> Contents:
    """Read the matrix among `arrays`, which have a shape and a dtype, and the vectors that fit."""
    name = choose_array({key: array.shape or () for key, array in arrays.items()}, options.layer)
    sides = [(size,) for size in arrays[name].shape if len(arrays[name].shape) == 2]
    fitting = (key for key, array in arrays.items() if array.shape in sides)
    vectors = {key: np.asarray(load(key)) for key in fitting if not arrays[key].dtype.names}
    texts = {k: v for k, v in vectors.items() if v.dtype.kind in "SUT" or bytes in map(type, v[:1])}
    vectors |= {key: as_names(values) for key, values in texts.items()}
    contents = plain_array(load(name), kind, options, vectors)
    contents.notes.insert(0, f"Read the array {quote(name)}.")
    return contents


def attach_vectors(contents: Contents, vectors: Mapping[str, np.ndarray]) -> None:
    """Use the vectors that are as long as a side of the matrix as its names or annotations."""
    if len(shape := contents.values.shape) != 2:
        return
    sizes = shape if contents.samples_in == "rows" else shape[::-1]
    samples, features = zip(contents.sides, sizes, strict=True)
    for name, values in vectors.items():
        kind, length = names_what(name), len(values)
        choices = [features, samples] if kind == "features" else [samples, features]
        if (side := next((side for side, size in choices if size == length), None)) is None:
            continue
        is_text = values.dtype.kind not in "biuf"
        distinct = len(set(values.tolist())) == length
        invited = kind is not None and side is choices[0][0] and (is_text or distinct)
        if side.names is None and (invited or (is_text and distinct)):
            side.names = as_names(values)
        else:
            side.annotate(name, values)
        if kind is not None and side is not choices[0][0]:
            contents.notes.append(f"{quote(name)} fits the other side: see {option('samples')}.")
    if samples[0].annotations:
        contents.notes.append(f"Kept as annotations: {listing(samples[0].annotations, 12)}.")


def usual_type(kinds: Collection[str]) -> str | None:
    """Return the type, assay or modality that holds gene expression."""
    return next((kind for kind in kinds if _GENES.fullmatch(kind)), None)


def _matching(kinds: np.ndarray, wanted: str, what: str) -> np.ndarray:
    keep = np.array([kind.lower() == wanted.lower() for kind in kinds])
    if not keep.any():
        raise InputError(f"It has no {what} {quote(wanted)}. It has {listing(Counter(kinds), 10)}.")
    return keep


def select_features(contents: Contents, types: np.ndarray | None, options: Options) -> Contents:
    """Keep one type of feature, and one genome if asked. Other types are on another scale."""
    features, notes = contents.sides[1], contents.notes
    assert features.names is not None
    keep = np.ones(len(features.names), dtype=bool)
    types = np.full(len(keep), "Gene Expression", dtype=object) if types is None else types
    present = Counter(types)
    wanted = options.feature_type or usual_type(present) or ("all" if len(present) < 2 else None)
    if wanted is None:
        cure = f"choose with {option('feature_type')}"
        raise InputError(f"Its features are {listing(present)}: {cure}.")
    if wanted.lower() != "all" and not (keep := _matching(types, wanted, "feature type")).all():
        notes.append(
            f"Kept the {keep.sum():,} features of type {quote(wanted)} and left out "
            f"{listing(Counter(types[~keep]))}; {option('feature_type')} chooses another."
        )
    genomes = as_names(features.annotations.get("genome", ()))
    if options.genome is not None:
        if not len(genomes):
            genomes = as_names(name.partition("_")[0] * ("_" in name) for name in features.names)
        keep &= _matching(genomes, options.genome, "genome")
        notes.append(f"Kept the genome {quote(options.genome)}.")
    elif len(genomes) and len(found := sorted(set(genomes[keep]) - {"", "nan"})) > 1:
        notes.append(f"Kept all the genomes, {listing(found)}; {option('genome')} chooses one.")
    if keep.all():
        return contents
    values, places = contents.values, np.flatnonzero(keep)
    reason = "of another feature type or genome"
    if isinstance(values, Stored):
        if values.nbytes > memory_limit() // 5:  # Taking them out would copy the matrix.
            features.left_out |= dict.fromkeys(np.flatnonzero(~keep).tolist(), reason)
            return contents
        values = values.load()
    kept = set(features.names[keep])
    contents.dropped = {name: reason for name in features.names if name not in kept}
    if contents.samples_in == "columns":
        contents.values, contents.rows = values[places], features.take(places)
    else:
        contents.values, contents.columns = values[:, places], features.take(places)
    return contents
