"""Which features of new samples are those of a stored result."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdclust_gpu.errors import InputError, warn
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.identity import number_features
from hdclust_gpu.labels import as_in_r
from hdclust_gpu.pipeline.data import Data


def _are_numbered(names: np.ndarray) -> bool:
    """Files without names count from 1, and arrays from 0."""
    if names[0] not in ("0", "1"):
        return False
    return np.array_equal(names, (int(names[0]) + np.arange(len(names))).astype(str))


def _as_dataset(names: np.ndarray, symbols: np.ndarray | None) -> Dataset:
    about = pd.DataFrame({} if symbols is None else {"symbol": symbols}, pd.Index(names, object))
    return Dataset(np.empty((0, len(names))), names[:0], names, pd.DataFrame(), about, "")


def _by_identity(stored: pd.DataFrame, data: Data) -> np.ndarray:
    """Match as files are joined: by id, name or symbol. Then try R's spelling of the rest."""
    names = stored["feature"].to_numpy(object)
    old = _as_dataset(names, stored["symbol"].to_numpy(object) if "symbol" in stored else None)
    new = data.dataset or _as_dataset(data.feature_names, None)
    old_numbers, new_numbers = number_features([replace(old, cofactor=new.cofactor), new])
    places = pd.Index(new_numbers).get_indexer(old_numbers)
    lacking, spare = np.flatnonzero(places < 0), np.setdiff1d(np.arange(len(new_numbers)), places)
    if len(lacking) and len(spare) and new.cofactor is None:
        spelt = {as_in_r(data.feature_names[place]): place for place in spare.tolist()}
        places[lacking] = [spelt.pop(as_in_r(name), -1) for name in names[lacking]]
    return places


def match_features(stored: pd.DataFrame, data: Data) -> np.ndarray:
    """Return the place in `data` of each row of a stored table of features, or -1."""
    names, new = stored["feature"].to_numpy(object), data.feature_names
    has_symbols = "symbol" in stored, data.symbols is not None
    old_bare, new_bare = (
        _are_numbered(own) and not symbols
        for own, symbols in zip((names, new), has_symbols, strict=True)
    )
    if new_bare or (old_bare and not all(map(str.isdigit, new))):
        if len(new) != len(names):
            lacking = "new samples'" if new_bare else "stored result's"
            raise InputError(
                f"The {lacking} features have no names, so all must be there in the same order. "
                f"But the result has {len(names):,} and the new samples {len(new):,}. Name the "
                "features of both, and check that samples are in rows (--samples)."
            )
        if old_bare != new_bare:
            warn("Only one side names its features, so they were matched by position.")
        return np.arange(len(names))
    places = pd.Index(new, object).get_indexer(pd.Index(names, object))
    # A cytometer's detector may carry another marker in the next panel.
    cytometry = data.dataset is not None and data.dataset.cofactor is not None
    settled = (places >= 0).sum() == min(len(names), len(new)) and not cytometry
    return places if settled else _by_identity(stored, data)
