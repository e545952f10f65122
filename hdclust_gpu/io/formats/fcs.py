"""FCS files of flow and mass cytometry: keywords, scaled events, channels and compensation.

FlowIO reads the keywords. The events are read here, so that their size is checked against $TOT,
$PAR and $PnB before any memory is taken, and offsets that disagree can be settled by it.
"""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.files import need
from hdclust_gpu.io.headings import is_label_heading
from hdclust_gpu.io.names import as_names, caution, listing, make_unique, quote
from hdclust_gpu.io.options import Options, option

_ORDERS = {"1,2,3,4": "<", "1,2": "<", "1": "<", "4,3,2,1": ">", "2,1": ">"}
_ORDERS |= {"1,2,3,4,5,6,7,8": "<", "8,7,6,5,4,3,2,1": ">"}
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


def read_keywords(path: Path) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the TEXT keywords, in lower case and without "$", and the HEADER's offsets."""
    flowio = need("flowio", "FCS files")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        delimiter = _delimiter(file)
        data = flowio.FlowData(file, only_text=True, use_header_offsets=True, nextdata_offset=0)
    # After an empty value FlowIO joins two keywords; the value belongs to the second.
    joined = {key.rpartition(delimiter)[2]: v for key, v in data.text.items() if delimiter in key}
    return {key.strip(): value.strip() for key, value in (joined | data.text).items()}, data.header


def _delimiter(file: Any) -> str:
    file.seek(int(file.read(18)[10:]))
    return file.read(1).decode("latin-1")


def _event_type(text: dict[str, str]) -> np.dtype:
    if text.get("mode", "L").upper() != "L":
        raise InputError("It holds histograms and no events. Export it again in list mode.")
    if (order := _ORDERS.get(text["byteord"].replace(" ", ""))) is None:
        raise InputError(f"Its byte order, {quote(text['byteord'])}, is not supported.")
    fields = []
    for number in range(1, int(text["par"]) + 1):
        kind, bits = text.get(f"p{number}datatype", text["datatype"]).upper(), text[f"p{number}b"]
        code = {"F": "f4", "D": "f8"}.get(kind)
        if kind == "I" and bits.isdecimal() and int(bits) in (8, 16, 32, 64):
            code = f"u{int(bits) // 8}"
        if code is None:
            raise InputError(
                f"Channel {number} has $DATATYPE {quote(kind)} with {quote(bits)} bits, which is "
                "not supported. Export it again as FCS 3.0 or later."
            )
        fields.append((str(number), order + code))
    return np.dtype(fields)


def _data_start(text: dict[str, str], header: dict[str, Any], n_bytes: int, size: int) -> int:
    """Return the offset of the events, from the pair of offsets that agrees with their size."""
    pairs = [(header["data_start"], header["data_stop"])]
    if text.get("begindata") and text.get("enddata"):
        pairs.append((int(text["begindata"]), int(text["enddata"])))
    misfits = {(abs(stop - start + 1 - n_bytes), start) for start, stop in pairs if start >= 58}
    fitting = sorted((misfit, start) for misfit, start in misfits if start + n_bytes <= size)
    tied = len(fitting) == 2 and fitting[0][0] == fitting[1][0]
    if not fitting or fitting[0][0] > 1 or tied:
        raise InputError(
            f"$TOT, $PAR and $PnB call for {n_bytes:,} bytes of events, but the offsets of the "
            f"data are {' and '.join(map(str, dict.fromkeys(pairs)))} in a file of {size:,} bytes. "
            "It is damaged or cut short: export or copy it again."
        )
    return fitting[0][1]


def is_time(detector: str) -> bool:
    return detector.lower() == "time"


def _scaled(raw: np.ndarray, text: dict[str, str], number: int) -> np.ndarray:
    key, top = f"p{number}", float(text[f"p{number}r"])
    if (
        raw.dtype.kind == "u"
        and top >= 1
        and (bits := math.ceil(math.log2(top))) < 8 * raw.itemsize
    ):
        raw = raw & (2**bits - 1)
    with np.errstate(invalid="ignore", over="ignore"):
        values = raw.astype(np.float64)
        if is_time(text[f"{key}n"]):
            return values * float(text.get("timestep") or 1)
        decades, at_zero = map(float, (text.get(f"{key}e") or "0,0").split(","))
        # Floats are linear by the standard; one above $PnR shows a $PnE that was left behind.
        if decades > 0 and top > 0 and not (values > top).any():
            return (at_zero or 1.0) * 10 ** (decades * values / top)
    return values / (float(text.get(f"{key}g") or 1) or 1.0)


def read_events(path: Path, text: dict[str, str], header: dict[str, Any]) -> np.ndarray:
    """Return events x channels, on the linear scale."""
    n_events, n_channels = int(text["tot"]), int(text["par"])
    require_memory(
        n_events * (20 * n_channels + 80),
        f"A file of {n_events:,} events x {n_channels:,} channels",
    )
    if n_events <= 0 or n_channels <= 0:
        raise InputError(f"It has {n_events} events in {n_channels} channels.")
    dtype = _event_type(text)
    start = _data_start(text, header, n_events * dtype.itemsize, path.stat().st_size)
    raw = np.fromfile(path, dtype=dtype, count=n_events, offset=start)
    events = np.empty((n_events, n_channels), order="F")
    for place in range(n_channels):
        events[:, place] = _scaled(raw[str(place + 1)], text, place + 1)
    return events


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
    channels = Side(as_names(detectors), {"symbol": markers})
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
