"""Flow and mass cytometry: which channels to cluster, and compensation."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Axis, Contents
from hdclust_gpu.io.fcs_events import read_events, read_keywords
from hdclust_gpu.io.headings import is_label_heading
from hdclust_gpu.io.names import as_names, caution, listing, make_unique, quote
from hdclust_gpu.io.options import Options, option

_MASS_COFACTOR, _FLUORESCENCE_COFACTOR = 5.0, 150.0
# arcsinh of a 32-bit value over either cofactor is below this; linear intensities are not.
_MOST_WHEN_TRANSFORMED = 20
_ISOTOPE = re.compile(r".*[A-Z][a-z]?\d{2,3}\)?D[id]")
_NOT_MARKERS = {
    "time": r"(hdr-)?t(ime)?([ _(].*)?",
    "scatter": r"(fsc|ssc|vssc|bsc).*|(fs|ss)\d*([ _-].*)?|(forward|side)[ _-]?scatter.*",
    "event length or pulse shape": r"(event|cell)[ _]?length|center|offset|residual|amplitude"
    r"|(fsc|pulse|trigger pulse)?[ _-]?width|beaddist",
    "a counter": r"(event|file|sample)[ _]?(#|number|num|id|count)|event",
}
_DNA = re.compile(r".*(ir19[13]|19[13]ir).*|(.*[^a-z])?dna([^a-z].*)?")


def _reason(detector: str, marker: str, is_mass: bool) -> str | None:
    """Say why a channel is no marker, if it is none."""
    for reason, pattern in _NOT_MARKERS.items():
        if re.fullmatch(pattern, detector.lower()):
            return reason
    if is_mass and any(_DNA.fullmatch(name.lower()) for name in (detector, marker)):
        return "DNA"
    return "a label" if is_label_heading(detector) else None


def _spillover(text: dict[str, str], detectors: list[str]) -> tuple[list[int], np.ndarray] | None:
    """Return the channels of the spillover matrix and the matrix, if the file has one."""
    entry = text.get("spillover") or text.get("spill")
    if not entry or entry == "0":
        return None
    count, *cells = (cell.strip() for cell in entry.split(","))
    try:
        n = int(count)
        matrix = np.array(cells[n:], dtype=np.float64).reshape(n, n)
        by_number = [str(number + 1) for number in range(len(detectors))]
        places = [(detectors if name in detectors else by_number).index(name) for name in cells[:n]]
        usable = np.isfinite(matrix).all() and np.linalg.matrix_rank(matrix) == n
    except ValueError:
        usable = False
    if not usable:
        raise InputError(
            "Its spillover matrix is malformed, cannot be inverted, or names channels that are "
            f"not there ({quote(entry)}). Use {option('compensate', False)}."
        )
    return places, matrix


def _compensate(
    events: np.ndarray, text: dict[str, str], detectors: list[str], wanted: bool | None, done: str
) -> list[str]:
    """Compensate in place, unless `done` gives a sign that it was. Return the notes."""
    if not (text.get("spillover") or text.get("spill")):
        if wanted:
            raise InputError(f"It has no spillover matrix. Leave out {option('compensate', True)}.")
        return []
    if wanted is False:
        return ["The spillover matrix was not applied, as asked."]
    if done and not wanted:
        return [f"The spillover matrix was not applied, because {done}."]
    places, matrix = _spillover(text, detectors) or ([], np.eye(0))
    if np.array_equal(matrix, np.eye(len(matrix))):
        return ["The spillover matrix changes nothing."]
    events[:, places] = events[:, places] @ np.linalg.inv(matrix)
    if done:
        notes: list[str] = []
        caution(notes, f"The spillover matrix was applied as asked, although {done}.")
        return notes
    return [
        f"Compensated {len(places)} channels with the file's spillover matrix. If that had been "
        f"done before it was saved, use {option('compensate', False)}."
    ]


def _choose(wanted: Sequence[str], detectors: np.ndarray, markers: np.ndarray) -> list[int]:
    """Find each channel by its detector or else its marker, exactly or else in any case."""
    chosen: list[int] = []
    for name in wanted:
        tests = (
            [place for place, other in enumerate(names) if fold(other) == fold(name.strip())]
            for fold in (str, str.lower)
            for names in (detectors, markers)
        )
        places = next(filter(None, tests), [])
        if len(places) > 1:
            found = listing(detectors[places])
            raise InputError(f"{quote(name)} is the marker of {found}. Name the detector instead.")
        if not places and "," in name:
            places = _choose(name.split(","), detectors, markers)
        if not places:
            known = (d if d == m else f"{d} ({m})" for d, m in zip(detectors, markers, strict=True))
            raise InputError(f"It has no channel {quote(name)}. It has {listing(known, 100)}.")
        chosen += places
    return list(dict.fromkeys(chosen))


def _looks_transformed(events: np.ndarray, markers: list[int]) -> bool:
    if not markers:
        return False
    sample = events[:: 1 + len(events) // 50_000][:, markers]
    sample = np.where(np.isfinite(sample), sample, 0)
    small = np.abs(sample).max(axis=0) < _MOST_WHEN_TRANSFORMED
    return bool(small.mean() >= 0.8 and (sample != np.round(sample)).any())


def read(path: Path, options: Options) -> Contents:
    text, header = read_keywords(path)
    events = read_events(path, text, header)
    numbers = range(1, events.shape[1] + 1)
    detectors = [text[f"p{number}n"] for number in numbers]
    markers = as_names(text.get(f"p{number}s") or detectors[number - 1] for number in numbers)
    is_mass = bool(re.search(r"(?i)cytof|dvs|helios|fluidigm", text.get("cyt", ""))) or (
        sum(bool(_ISOTOPE.fullmatch(name)) for name in detectors) > len(detectors) / 4
    )
    reasons = [_reason(*names, is_mass) for names in zip(detectors, markers, strict=True)]
    channels = Axis(as_names(detectors), {"symbol": markers})
    channels.left_out = {place: reason for place, reason in enumerate(reasons) if reason}
    transformed = _looks_transformed(events, [p for p, why in enumerate(reasons) if not why])
    contents = Contents(events, "fcs", "rows", columns=channels, transformed=transformed)
    contents.cofactor = _MASS_COFACTOR if is_mass else _FLUORESCENCE_COFACTOR
    done = "the values look transformed already" if transformed else ""
    if any(re.match(r"(?i)(fj)?comp-|<.*>", name) for name in detectors):
        done = done or "the channels' names mark them as compensated"
    contents.notes += _compensate(events, text, detectors, options.compensate, done)
    if int(text.get("nextdata") or 0):
        caution(contents.notes, "The file holds further data sets. Only the first was read.")
    _select_channels(contents, options.channels)
    return contents


def _select_channels(contents: Contents, wanted: Sequence[str] | None) -> None:
    channels = contents.columns
    assert channels.names is not None
    names = make_unique(channels.names)[0]
    if wanted is not None:
        keep = np.array(_choose(wanted, names, channels.annotations["symbol"]))
        contents.dropped = dict.fromkeys(np.delete(names, keep), "not among the chosen channels")
        channels.left_out, channels.names = {}, names
        contents.values, contents.columns = contents.values[:, keep], channels.take(keep)
        contents.notes.append(f"Kept {len(keep)} of {len(names)} channels, as asked.")
    elif channels.left_out:
        contents.notes.append(
            f"Not markers, so not clustered unless {option('channels')} names them: "
            f"{listing(names[list(channels.left_out)], 12)}."
        )
