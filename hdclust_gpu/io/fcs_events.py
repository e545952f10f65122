"""The keywords and scaled events of an FCS file.

FlowIO reads the keywords. The events are read here, so that their size is checked against $TOT,
$PAR and $PnB before any memory is taken, and offsets that disagree can be settled by it.
"""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import quote
from hdclust_gpu.io.source import need

_ORDERS = {"1,2,3,4": "<", "1,2": "<", "1": "<", "4,3,2,1": ">", "2,1": ">"}
_ORDERS |= {"1,2,3,4,5,6,7,8": "<", "8,7,6,5,4,3,2,1": ">"}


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
