"""Which features of several files are the same: by id or marker, by name, and by symbol."""

import re
from collections import Counter

import numpy as np

from hdclust_gpu.io.channels import bare_marker
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.names import as_names

# Ensembl's and RefSeq's ids, without their version.
_STABLE_ID = re.compile(r"(ENS[A-Z]*[GTP]\d{6,}|[NX][MRP]_\d{6,})(?:\.\d+)?(_PAR_Y)?")
_ID_HEADING = re.compile(r"(?i)(gene|feature)[ _.]?ids?|ensembl([ _.]?gene)?([ _.]?ids?)?")
_TELLING = f"{_ID_HEADING.pattern}|symbol"


def symbols(dataset: Dataset) -> np.ndarray:
    own = as_names(dataset.feature_annotations.get("symbol", dataset.feature_names))
    return np.where(np.isin(own, ["", "None", "nan", "<NA>"]), dataset.feature_names, own)


def _surest_id(name: str, symbol: str, *ids: object) -> str:
    if stable := next(filter(None, map(_STABLE_ID.fullmatch, map(str, (name, *ids)))), None):
        return "".join(stable.groups(""))
    return "" if name == symbol else name


def _identities(dataset: Dataset) -> list[np.ndarray]:
    """Return each feature's surest identity, or else "", then its name and its symbol."""
    names, shown, about = dataset.feature_names, symbols(dataset), dataset.feature_annotations
    if dataset.cofactor is not None:
        names = as_names(name.partition(" :: ")[0] for name in names)
        return [np.where(dataset.clustered, [*map(bare_marker, names, shown)], ""), names, shown]
    if names[0] in ("0", "1") and names[-1] == str(len(names) - 1 + int(names[0])):
        names = shown  # The numbers of rows say nothing.
    ids = (about[heading] for heading in about if _ID_HEADING.fullmatch(heading))
    return [as_names(map(_surest_id, names, shown, *ids)), names, shown]


def number_features(datasets: list[Dataset]) -> list[np.ndarray]:
    """Number each file's features, in order of appearance, so that the same ones share a number."""
    telling = [d.feature_annotations.filter(regex=_TELLING) for d in datasets]
    if all(table.equals(telling[0]) for table in telling):  # As with one program's files.
        return [np.arange(len(telling[0]))] * len(datasets)
    known: list[dict[str, int]] = [{}, {}, {}]
    found = [np.full(dataset.X.shape[1], -1) for dataset in datasets]
    files = list(zip(map(_identities, datasets), found, strict=True))
    # A file with both ids and symbols goes first, as it links those that have only one of them.
    files.sort(key=lambda file: all(map(str.startswith, file[0][2], file[0][0])))
    surest, n_features = dict[int, str](), 0
    for identities, numbers in files:
        own, taken = identities[0], set()
        # Two markers are never one feature, and two ids are not if they are of one system.
        comparable = datasets[0].cofactor is not None or any(key in known[0] for key in own)
        single = [{k for k, n in Counter(keys).items() if k and n == 1} for keys in identities]
        for table, keys, usable in zip(known, identities, single, strict=True):
            for place in np.flatnonzero(numbers < 0).tolist():
                number = table.get(keys[place], -1) if keys[place] in usable else -1
                differs = own[place] and surest.get(number, own[place]) != own[place]
                if number not in taken and not (comparable and differs):
                    numbers[place] = number
                    taken.add(number)
        n_new = int(np.count_nonzero(numbers < 0))
        numbers[numbers < 0], n_features = n_features + np.arange(n_new), n_features + n_new
        surest = {n: key for n, key in zip(numbers.tolist(), own, strict=True) if key} | surest
        for table, keys, usable in zip(known, identities, single, strict=True):
            pairs = zip(keys, numbers.tolist(), strict=True)
            table |= {key: number for key, number in pairs if key in usable and key not in table}
    order = np.argsort(np.argsort(np.unique(np.concatenate(found), return_index=True)[1]))
    return [order[numbers] for numbers in found]
