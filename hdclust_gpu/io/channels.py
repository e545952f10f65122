"""Cytometry, from an FCS file or an exported table: which channels are markers."""

import re
from collections.abc import Sequence

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.guards import rising
from hdclust_gpu.io.headings import is_derived_heading, is_label_heading
from hdclust_gpu.io.names import as_names, listing, make_unique, quote
from hdclust_gpu.io.options import Options, option

MASS_COFACTOR, FLUORESCENCE_COFACTOR = 5.0, 150.0
# arcsinh of a 32-bit value over either cofactor is below this; linear intensities are not.
_MOST_WHEN_TRANSFORMED = 20
_ISOTOPE = re.compile(r".*[A-Z][a-z]?\d{2,3}\)?D[id]\b.*")
_METALS = "Y|In|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Ir|Pt|Bi"
_METAL = re.compile(rf"(?<![A-Za-z\d])(({_METALS})(89|1\d\d|209)|(89|1\d\d|209)({_METALS}))(?!\d)")
_MOST_CHANNELS = 500
_SURE_SCATTER = re.compile(r"(?i)[fs]sc([ _.-]?[ahw])?( ::.*)?")
# Fluorescent dyes, by name or by a maker's word and a wavelength.
_DYE = re.compile(
    r"(?i)(?<![a-z\d])(fitc|r?pe|apc|percp|ecd|amcyan|pc[57]|h7|(pe|apc|percp)?cy.?\d(\.\d)?"
    r"|(pacific|pac|krome|cascade|vio|texas|tx).?(blue|orange|green|red)|(b[vb]|buv|a[fx]|[ec]f|sb"
    r"|r[by]?|v|alexa(.?fluor)?|e?fluor|dazzle|fire|vio|qdot|brilliant.?violet).?[3-8]\d\d"
    r"|(spark|nova.?fluor|(star|super).?bright)[a-z _-]*[3-8]\d\d)(?![a-z\d])"
)
# By the name of the detector or of the marker.
_NOT_MARKERS = {
    "time": r"(hdr[-.])?time([ _(].*)?|hdr[-.](t|ce|se|v)",
    "scatter": r"(fsc|ssc|vssc|bsc).*|(forward|side)[ _-]?scatter.*",
    "event length or pulse shape": r"(event|cell)[ _]?length|center|offset|residual|amplitude"
    r"|(.*[ _.-])?width|beaddist",
    "a counter": r"(event|file|sample)[ _]?(#|no|number|num|id|count|index)|event",
    "a score of debarcoding": r"bc_separation_dist|mahalanobis_dist",
}
_NOT_MARKER_DETECTORS = {
    "time": r"t",
    "scatter": r"(fs|ss)\d*([ _-].*)?",
    "event length or pulse shape": r".+[-_.]w",
}
# In mass cytometry, by what the marker's name says besides its isotope.
_NOT_ANTIBODIES = {
    "DNA": r"dna\d?|intercalator|iridium",
    "a barcode": r"(bc|mcb|barcodes?)\d*",
    "beads": r"(eq\d?)?beads?\d*|eq\d?",
    "viability": r"viability|cisplatin|cispt|cis|livedead|live|dead|ld",
    "background": r"bckg|background|environ(ment)?|empty|blank|none|na",
}
# The same by the isotope, where no antibody is named for it.
_BARE_ISOTOPES = {
    "a barcode": "Pd",
    "beads": "Ce",
    "viability": "Pt|Rh",
    "background": "BCKG|Ar|Xe|Cs|Ba|Pb|Sn|I",
}


def is_mass(detectors: np.ndarray) -> bool:
    return sum(bool(_ISOTOPE.fullmatch(name)) for name in detectors) > len(detectors) / 4


def are_channels(names: np.ndarray | None) -> bool:
    """Whether the columns of a table are those of a cytometer."""
    if names is None or len(names) > _MOST_CHANNELS:
        return False
    return is_mass(names) or any(map(_SURE_SCATTER.fullmatch, names))


def _antibody(marker: str) -> str:
    """Return a marker's name without its isotope, such as "cd3" for "170Er_CD3"."""
    metal = r"(?:BCKG|(?!Cd\d\d?\b)[A-Z][a-z]|[IY])"
    isotope = rf"(?<![A-Za-z\d])(\d{{2,3}}{metal}|\(?{metal}\d{{2,3}}\)?)(D[id])?(?![A-Za-z\d])"
    return re.sub(r"[\W_]", "", re.sub(isotope, "", marker, count=1)).lower()


def bare_marker(detector: str, marker: str) -> str:
    """Return a marker's name without its metal or dye; "" if it only repeats the detector's."""
    own = re.escape(re.sub(r"-[AH]$", "", detector))  # Detectors are often named after their dye.
    return _antibody(_DYE.sub("", re.sub(rf"(?<![^\W_]){own}(?![^\W_])|-[AH]$", "", marker)))


def _first_match(patterns: dict[str, str], *names: str) -> str | None:
    found = (why for why, rule in patterns.items() for n in names if re.fullmatch(rule, n.lower()))
    return next(found, None)


def why_no_marker(detector: str, marker: str, mass: bool) -> str | None:
    """Say why a channel is no marker, if it is none."""
    if why := _first_match(_NOT_MARKERS, detector, marker):
        return why
    if why := _first_match(_NOT_MARKER_DETECTORS, detector):
        return why
    if is_label_heading(detector):
        return "a label"
    if is_derived_heading(detector) or is_derived_heading(marker):
        return "from an earlier analysis"
    if not mass:
        return None
    if re.search(r"(?i)ir19[13]|19[13]ir|(?<![a-z])dna(?![a-z]|.?pk)", f"{detector} {marker}"):
        return "DNA"
    if antibody := _antibody(marker):
        return _first_match(_NOT_ANTIBODIES, antibody)
    found = (w for w, metals in _BARE_ISOTOPES.items() if re.match(rf"\(?({metals})\d", detector))
    return next(found, None)


def sort_channels(contents: Contents, mass: bool) -> None:
    """Note the channels that are no markers, the cofactor, and whether it was applied already."""
    channels, events = contents.columns, contents.values
    assert channels.names is not None
    pairs = zip(channels.names, channels.annotations["symbol"], strict=True)
    reasons = {
        place: why for place, pair in enumerate(pairs) if (why := why_no_marker(*pair, mass))
    }
    clocks = dict.fromkeys(rising(events).tolist(), "never falls from one event to the next")
    channels.left_out = clocks | reasons if len(clocks | reasons) < events.shape[1] else reasons
    contents.cofactor = MASS_COFACTOR if mass else FLUORESCENCE_COFACTOR
    sample = np.delete(events[:: 1 + len(events) // 50_000], list(channels.left_out), axis=1)
    if sample.size:
        contents.transformed = look_transformed(sample, contents.format != "fcs" and not mass)


def look_transformed(events: np.ndarray, may_be_binned: bool) -> bool:
    events = np.where(np.isfinite(events), events, 0)
    small = np.abs(events).max(axis=0) < _MOST_WHEN_TRANSFORMED
    whole = (events == np.round(events)).all()
    # FlowJo exports "channel values": positions from 0 to 1023 on its transformed axes.
    binned = may_be_binned and whole and 0 <= events.min() <= events.max() < 1024
    return bool(binned or (small.mean() >= 0.8 and not whole))


def find_detectors(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, bool] | None:
    """Return the first of some columns of names that names channels, and whether by metals."""
    for names in (names for names in columns if len(names) <= _MOST_CHANNELS):
        mass = is_mass(names) or np.mean([bool(_METAL.search(name)) for name in names]) > 0.5
        if mass or are_channels(names) or np.mean([bool(_DYE.search(n)) for n in names]) > 0.5:
            return names, bool(mass)
    return None


def _choose(wanted: Sequence[str], detectors: np.ndarray, markers: np.ndarray) -> list[int]:
    """Find each channel by its detector or else its marker, exactly or else in any case."""
    chosen: list[int] = []
    for name in wanted:
        tests = (
            [place for place, other in enumerate(names) if fold(other) == fold(name.strip())]
            for fold in (str, str.lower)
            for names in (detectors, markers, [d.partition(" :: ")[0] for d in detectors])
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


def select_channels(contents: Contents, options: Options) -> None:
    channels, wanted = contents.columns, options.channels
    assert channels.names is not None
    names = make_unique(channels.names)[0]
    if wanted is not None:
        keep = np.array(_choose(wanted, names, channels.annotations["symbol"]))
        contents.dropped = dict.fromkeys(np.delete(names, keep), "not among the chosen channels")
        channels.left_out, channels.names = {}, names
        contents.values, contents.columns = contents.values[:, keep], channels.take(keep)
        contents.notes.append(f"Kept {len(keep)} of {len(names)} channels, as asked.")
        return
    for place in list(channels.left_out):
        if {names[place], channels.annotations["symbol"][place]} & set(options.keep or ()):
            del channels.left_out[place]
    if channels.left_out:
        contents.notes.append(
            f"Not markers, so not clustered unless {option('keep')} or {option('channels')} "
            f"names them: "
            f"{listing(names[list(channels.left_out)], 30)}."
        )


def as_events(contents: Contents, options: Options) -> None:
    """Treat a table as the FCS file that it was exported from."""
    channels = contents.columns
    if channels.names is None:
        raise InputError(f"Its columns have no names. Leave out {option('channels')}.")
    # FlowJo heads a column "detector :: marker".
    parts = [name.partition(" :: ") for name in channels.names]
    names, channels.names = channels.names, as_names(part[0] for part in parts)
    channels.annotations["symbol"] = as_names(part[2] or part[0] for part in parts)
    sort_channels(contents, is_mass(names))
    contents.compensated = any(re.match(r"(?i)(fj)?comp[-.]", name) for name in names)
    contents.notes.append("The table was taken for the events of a cytometer.")
    channels.names = names
    select_channels(contents, options)
