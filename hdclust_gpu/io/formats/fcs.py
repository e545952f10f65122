"""FCS files of flow and mass cytometry: keywords, scaled events and compensation.

FlowIO reads the keywords. The events are read here, so that their size is checked against $TOT,
$PAR and $PnB before any memory is taken, and offsets that disagree can be settled by it.
"""

import io
import math
import re
import warnings
from pathlib import Path

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.channels import is_mass, select_channels, sort_channels
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.files import damaged, need
from hdclust_gpu.io.names import as_names, caution, listing, quote
from hdclust_gpu.io.options import Options, option

_ORDERS = {",".join("87654321"[-width:]): ">" for width in (2, 3, 4, 8)}
_ORDERS |= {",".join("12345678"[:width]): "<" for width in (1, 2, 3, 4, 8)}


def _read_keywords(path: Path) -> tuple[dict[str, str], tuple[int, int]]:
    """Return the TEXT keywords, in lower case and without "$", and the HEADER's offsets of DATA."""
    flowio, size = need("flowio", "FCS files"), path.stat().st_size
    with path.open("rb") as file:
        header = file.read(58)
        start, stop, *data = (int(header[at : at + 8].strip() or 0) for at in (10, 18, 26, 34))
        if len(header) < 58 or stop > size:
            raise damaged(f"its keywords should end at byte {stop:,}, in a file of {size:,} bytes")
        # FlowIO is shown no other offsets: it would refuse them without saying what is wrong.
        shown = header[:26] + b"%8d" % 0 * 4 + file.read(max(0, stop - 57))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        text = flowio.FlowData(
            io.BytesIO(shown), only_text=True, use_header_offsets=True, nextdata_offset=0
        ).text
    # After an empty value FlowIO joins two keywords; the value belongs to the second.
    delimiter = chr(shown[start])
    joined = {key.rpartition(delimiter)[2]: v for key, v in text.items() if delimiter in key}
    return {key.strip(): v.strip() for key, v in (joined | text).items()}, (data[0], data[1])


def _data_type(text: dict[str, str], number: int) -> str:
    return text.get(f"p{number}datatype", text["datatype"]).upper()


def _has_stale_decades(text: dict[str, str], number: int) -> bool:
    decades = (text.get(f"p{number}e") or "0").split(",")[0]
    return _data_type(text, number) != "I" and bool(decades.strip("0. "))


def _event_type(text: dict[str, str]) -> np.dtype:
    if text.get("mode", "L").upper() != "L":
        raise InputError("It holds histograms and no events. Export it again in list mode.")
    if (order := _ORDERS.get(text["byteord"].replace(" ", ""))) is None:
        raise InputError(f"Its byte order, {quote(text['byteord'])}, is not supported.")
    fields = []
    for number in range(1, int(text["par"]) + 1):
        kind, bits = _data_type(text, number), text[f"p{number}b"]
        code = {"F": "f4", "D": "f8"}.get(kind)
        if kind == "I" and bits.isdecimal() and int(bits) in range(8, 65, 8):
            code = f"u{int(bits) // 8}" if int(bits) in (8, 16, 32, 64) else f"{int(bits) // 8}u1"
        if code is None:
            raise InputError(
                f"Channel {number} has $DATATYPE {quote(kind)} with {quote(bits)} bits, which is "
                "not supported. Export it again with floating-point values."
            )
        fields.append((str(number), order + code))
    return np.dtype(fields)


def _data_start(text: dict[str, str], header: tuple[int, int], n_bytes: int, size: int) -> int:
    """Return the offset of the events, from the pair of offsets that agrees with their size."""
    pairs = [header]
    if text.get("begindata") and text.get("enddata"):
        pairs.append((int(text["begindata"]), int(text["enddata"])))
    misfits = {(abs(stop - start + 1 - n_bytes), start) for start, stop in pairs if start >= 58}
    fitting = sorted((misfit, start) for misfit, start in misfits if start + n_bytes <= size)
    tied = len(fitting) == 2 and fitting[0][0] == fitting[1][0]
    wanted = f"$TOT, $PAR and $PnB call for {n_bytes:,} bytes of events"
    if not fitting and misfits and min(misfits)[0] <= 1:
        present = max(0, size - min(misfits)[1])
        raise damaged(f"{wanted}, and {present:,} are there, in a file of {size:,} bytes")
    if not fitting or fitting[0][0] > 1 or tied:
        offsets = " and ".join(map(str, dict.fromkeys(pairs)))
        raise damaged(f"{wanted}, but their offsets are {offsets} in a file of {size:,} bytes")
    return fitting[0][1]


def _scaled(raw: np.ndarray, text: dict[str, str], number: int) -> np.ndarray:
    key, top = f"p{number}", float(text[f"p{number}r"])
    if raw.ndim == 2:  # The bytes of an integer of a width that NumPy lacks.
        places = np.arange(raw.shape[1], dtype=np.uint64)
        raw = raw @ 256 ** (places if text["byteord"].startswith("1") else places[::-1])
    bits = math.ceil(math.log2(top)) if raw.dtype.kind == "u" and top >= 1 else 64
    if bits < 8 * raw.itemsize:
        raw = raw & (2**bits - 1)
    with np.errstate(invalid="ignore", over="ignore"):
        values = raw.astype(np.float64)
        if text[f"{key}n"].lower() == "time":
            return values * float(text.get("timestep") or 1)
        decades, at_zero = map(float, (text.get(f"{key}e") or "0,0").split(","))
        if decades > 0 and top > 0 and raw.dtype.kind == "u" and not (values > top).any():
            return (at_zero or 1.0) * 10 ** (decades * values / top)
    return values / (float(text.get(f"{key}g") or 1) or 1.0)


def _read_events(path: Path, text: dict[str, str], header: tuple[int, int]) -> np.ndarray:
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


def _spillover(count: str, cells: list[str], detectors: list[str]) -> tuple[list[int], np.ndarray]:
    """Return the channels of the spillover matrix, and the matrix."""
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
            f"not there ({listing(cells, 3)}). Use {option('compensate', False)}."
        )
    return places, matrix


def _compensate(
    contents: Contents, text: dict[str, str], detectors: list[str], wanted: bool | None, done: str
) -> None:
    """Compensate in place, unless `done` gives a sign that it was."""
    entry, notes = text.get("spillover") or text.get("spill") or "0", contents.notes
    count, *cells = (cell.strip() for cell in entry.rstrip(", ").split(","))
    if count == str(len(cells)):
        if wanted:
            raise InputError(f"It has no spillover matrix. Leave out {option('compensate', True)}.")
        if cells:
            notes.append("Not compensated: the spillover keyword names channels but has no matrix.")
    elif wanted is False:
        notes.append("The spillover matrix was not applied, as asked.")
    elif done and not wanted:
        notes.append(f"The spillover matrix was not applied, because {done}.")
    else:
        places, matrix = _spillover(count, cells, detectors)
        if np.array_equal(matrix, np.eye(len(matrix))):
            notes.append("The spillover matrix changes nothing.")
            return
        contents.values[:, places] = contents.values[:, places] @ np.linalg.inv(matrix)
        contents.compensated = True
        if done:
            caution(notes, f"The spillover matrix was applied as asked, although {done}.")
        else:
            notes.append(
                f"Compensated {len(places)} channels with the file's spillover matrix. If that had "
                f"been done before it was saved, use {option('compensate', False)}."
            )


def read(path: Path, options: Options) -> Contents:
    text, header = _read_keywords(path)
    events = _read_events(path, text, header)
    numbers = range(1, events.shape[1] + 1)
    detectors = [text[f"p{number}n"] for number in numbers]
    markers = as_names(text.get(f"p{number}s") or detectors[number - 1] for number in numbers)
    channels = Side(as_names(detectors), {"symbol": markers})
    contents = Contents(events, "fcs", "rows", columns=channels)
    by_maker = re.search(r"(?i)cytof|dvs|helios|fluidigm", text.get("cyt", ""))
    sort_channels(contents, bool(by_maker) or is_mass(as_names(detectors)))
    if stale := [d for n, d in enumerate(detectors, 1) if _has_stale_decades(text, n)]:
        contents.notes.append(f"Ignored $PnE of {listing(stale)}: floats are always linear.")
    done = "the values look transformed already" if contents.transformed else ""
    if any(re.match(r"(?i)(fj)?comp-|<.*>", name) for name in detectors):
        done, contents.compensated = done or "the channels' names mark them as compensated", True
    _compensate(contents, text, detectors, options.compensate, done)
    if int(text.get("nextdata") or 0):
        caution(contents.notes, "The file holds further data sets. Only the first was read.")
    select_channels(contents, options)
    return contents
