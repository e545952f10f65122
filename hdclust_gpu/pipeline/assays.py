"""The table of assays: how each is recognised, how it is prepared, and what is checked.

An assay has a transform of its own only where `bench/assays.py` shows that it gains by it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdclust_gpu.io import channels
from hdclust_gpu.pipeline.clues import Clues
from hdclust_gpu.pipeline.data import NARROW
from hdclust_gpu.pipeline.survey import MANY_FEATURES

_LEAST_PANEL = 5
#: More peaks than a cell type has genes; and the fewest that are worth clustering on.
_MANY_PEAKS, _FEW_PEAKS = 20_000, 2000
#: A hundredth of the genes has a quarter of the RNA or more, but DNA has two copies of any peak.
_EVEN_PEAKS = 0.15
_MARKER = r"(?i).*(?<![a-z\d])(CD\d|HLA.?DR|Ig[ADGM]|TCR|Ki.?67|Pan.?CK|DAPI)"


class Sign(NamedTuple):
    """The evidence for an assay. It is not `sure` if other data could look the same."""

    evidence: str
    sure: bool = True


@dataclass(frozen=True)
class Assay:
    """A row of the table.

    Attributes
    ----------
    name : str
        As in "the values look like ...".
    recognise : callable
        Gives the evidence, or None. The first row with evidence wins.
    transform : str
    checks : tuple of str
        What is looked for besides depth, gaps and annotations, which always are: empty "droplets",
        "doublets", the "genes" of dying, dividing and sex, and the "absence" of features from a
        whole group, which is then evidence for it. "channels" are sorted as a cytometer's.
    total : float or None
        What "log-counts" scales to, if not to the median total.
    has_depth : bool
        Whether a sample's total may be technical. Global methylation, say, is biology.
    """

    name: str
    recognise: Callable[[Clues], Sign | None]
    transform: str
    checks: tuple[str, ...] = ()
    total: float | None = None
    has_depth: bool = True


def _zeros(clues: Clues) -> str:
    return f"{'whole numbers' if clues.whole else 'mostly whole'}, {clues.zero_share:.0%} of them 0"


def _channels(clues: Clues) -> tuple[Sign, bool] | None:
    """Return the evidence of a cytometer's channels, and whether they are transformed."""
    dataset = clues.data.dataset
    if dataset is not None and dataset.cofactor is not None:
        return Sign("the file holds a cytometer's channels"), dataset.transformed
    if clues.detectors is None:
        return None
    names, mass = clues.detectors
    markers = [not channels.why_no_marker(name, name, mass) for name in names]
    events = clues.glimpse.values[:, markers if any(markers) else slice(None)]
    example = names[np.argmax(markers)]
    return Sign(f"channels such as {example[:30]!r}"), channels.look_transformed(events, not mass)


def _transformed_cytometry(clues: Clues) -> Sign | None:
    return found[0] if (found := _channels(clues)) and found[1] else None


def _cytometry(clues: Clues) -> Sign | None:
    if found := _channels(clues):
        return found[0]
    (n_samples, n_features), name = clues.matrix.shape, clues.named(_MARKER, 0.25)
    panel = (name or n_samples >= 500) and _LEAST_PANEL <= n_features <= (2 if name else 1) * NARROW
    if not panel or clues.whole or clues.skewness < 1 or clues.top > 1e7:
        return None
    if channels.look_transformed(clues.glimpse.values, False):
        return None
    if np.quantile(clues.values, 0.01) < -clues.quantile(0.99) / 10:  # Such as components.
        return None
    return Sign(f"skewed intensities in {name or f'{n_features} features'}", bool(name))


def cofactor_of(clues: Clues) -> float:
    """Return the customary cofactor: of the instrument if it is known, and else of the scale."""
    if cofactor := getattr(clues.data.dataset, "cofactor", None):
        return float(cofactor)
    metals, bright = clues.detectors and clues.detectors[1], clues.quantile(0.99)
    if metals is False or (metals is None and bright > 5000):
        return channels.FLUORESCENCE_COFACTOR
    return channels.MASS_COFACTOR if bright > 50 else 1.0  # Imaging gives means over pixels.


def _peaks(clues: Clues) -> Sign | None:
    if not clues.whole or clues.n_features < MANY_FEATURES or clues.zero_share < 0.5:
        return None
    if name := clues.named(r"(chr\w+|\d\d?|[XY])[:_-]\d{3,}[_-]\d{3,}$|Peaks$|(?i:peak_?\d+$)"):
        return Sign(name)
    seen = np.count_nonzero(clues.survey.n_nonzero)
    if seen < (_FEW_PEAKS if clues.top == 1 else _MANY_PEAKS) or clues.missing_share:
        return None
    # Genotypes, and other traits that are present or absent, have about one total.
    uneven = clues.totals.std() > clues.totals.mean() / 4
    if uneven and clues.quantile(0.8) <= 2 and clues.leading_share < _EVEN_PEAKS:
        return Sign(f"{seen:,} features, mostly 0 or 1, of which none is abundant", False)
    return None


def _genotypes(clues: Clues) -> Sign | None:
    if clues.whole and clues.top == 2 and clues.n_features > NARROW:
        return Sign("every value is 0, 1 or 2")
    name = clues.named(r"rs\d+") if clues.top <= 2 and not clues.signed else ""
    return Sign(name) if name else None


def _methylation(clues: Clues) -> Sign | None:
    if clues.whole or (clues.top > 1 and not clues.signed):
        return None
    if name := clues.named(r"cg\d{8}"):
        return Sign(name)
    if clues.signed or clues.n_features < MANY_FEATURES:
        return None
    low, middle, high = np.histogram(clues.values, [0, 0.3, 0.7, 1])[0]
    return Sign("shares that gather near 0 and near 1", False) if min(low, high) > middle else None


def _taxa(clues: Clues) -> str:
    return clues.named(r"(?i:z?otu|asv)[_ .]?\d|.*\b[kdpgs]__|Bacteria\b|[ACGT]{50}")


def _abundances(clues: Clues) -> Sign | None:
    if clues.whole or clues.signed or clues.top > 100 or clues.n_features < NARROW:
        return None
    if not (name := _taxa(clues)) and clues.zero_share < 0.5:
        return None
    for total in (1, 100):
        # Rare taxa may have been dropped since.
        if np.allclose(np.quantile(clues.totals, [0.1, 1]), total, rtol=0.2 if name else 0.01):
            return Sign(f"each sample sums to {total}" + f", and {name}" * bool(name))
    return None


def _measured(clues: Clues) -> Sign | None:
    """The evidence of a mass spectrometer, whether or not the values are logged."""
    name = clues.are_analytes
    if clues.zeros_are_gaps:
        return Sign(f"{clues.zero_share:.0%} are 0, far below all others")
    if clues.missing_share > 0.01 and clues.n_features >= NARROW and clues.quantile(0.01) >= 4:
        return Sign(name or f"{clues.missing_share:.0%} are missing", bool(name))
    return Sign(name) if name and not (clues.whole and clues.quantile(0.01) < 4) else None


def _intensities(clues: Clues) -> Sign | None:
    sign = _measured(clues)
    return (
        sign if sign and clues.top >= 64 and (clues.zeros_are_gaps or clues.are_unlogged) else None
    )


def _logged_intensities(clues: Clues) -> Sign | None:
    return _measured(clues) if clues.top < 64 and not clues.whole else None


def _named_counts(name: Callable[[Clues], str]) -> Callable[[Clues], Sign | None]:
    return lambda clues: Sign(name(clues)) if clues.are_counts and name(clues) else None


def _antibodies(clues: Clues) -> str:
    return clues.named(rf"{_MARKER}|.*(TotalSeq|ADT|Antibody Capture)", 0.4)


def _molecules(clues: Clues) -> Sign | None:
    """Most genes that a cell shows have a few molecules, while each gives many reads."""
    few = clues.are_counts and clues.quantile(0.5) < 10
    return Sign(_zeros(clues)) if few else None


def _reads(clues: Clues) -> Sign | None:
    return Sign(_zeros(clues)) if clues.are_counts else None


def _skewed_integers(clues: Clues) -> Sign | None:
    if not clues.whole or not _LEAST_PANEL <= clues.n_features < MANY_FEATURES or clues.top <= 10:
        return None
    values = clues.glimpse.filled
    # Pixels and scores pile up at one ceiling, and vary less than counts do.
    if clues.skewness < 0.5 or np.count_nonzero(clues.survey.greatest == clues.top) > 2:
        return None
    if np.median(values.var(axis=0) / values.mean(axis=0)) < 1:
        return None
    return Sign(f"skewed whole numbers in {clues.n_features} features", False)


def _panel(clues: Clues) -> Sign | None:
    """With fewer features, a sample's total says more of its type than of its depth."""
    sure = clues.n_features >= 15 and (clues.zero_share > 0.05 or _antibodies(clues))
    return Sign(sign.evidence) if sure and (sign := _skewed_integers(clues)) else None


def _spectra(clues: Clues) -> Sign | None:
    if clues.n_features < MANY_FEATURES or clues.whole or clues.zero_share > 0.5:
        return None
    # A few bins have tall peaks, and the baseline dips only a little below 0.
    tall = clues.quantile(0.99) > 5 * clues.quantile(0.5)
    if not tall or np.quantile(clues.values, 0.01) < -clues.quantile(0.5) / 4:
        return None
    if clues.skewness > 1 and clues.neighbours_agree:
        return Sign("skewed intensities, each like that of the next feature", False)
    return None


def _expression(clues: Clues) -> Sign | None:
    if clues.n_features >= NARROW and clues.are_unlogged:
        return Sign(f"skewed values up to {clues.top:,.6g}", clues.n_features >= MANY_FEATURES)
    return None


def _logged_counts(clues: Clues) -> Sign | None:
    if clues.survey.look_logged and not clues.signed and clues.zero_share > 0.25 and clues.top > 1:
        return Sign(f"fractions below 30, {clues.zero_share:.0%} of them 0")
    return None


_CELLS = ("droplets", "doublets")
_PROTEINS = ("genes", "absence")
ASSAYS = (
    Assay("transformed cytometry", _transformed_cytometry, "none", ("channels",)),
    Assay("cytometry or imaging", _cytometry, "arcsinh", ("channels",)),
    Assay("ATAC peaks", _peaks, "tf-idf", _CELLS),
    Assay("genotypes", _genotypes, "none", has_depth=False),
    Assay("methylation", _methylation, "none", has_depth=False),
    # An ordinary depth of amplicons, so that the rarest taxa that were seen have about one count.
    Assay("relative abundances", _abundances, "log-counts", total=10_000.0),
    Assay("intensities of proteins or metabolites", _intensities, "log", _PROTEINS),
    Assay("logged intensities of proteins or metabolites", _logged_intensities, "none", _PROTEINS),
    Assay("counts of microbes", _named_counts(_taxa), "log-counts"),
    Assay("counts of antibodies", _named_counts(_antibodies), "log-counts", _CELLS),
    Assay("counts of molecules (UMI)", _molecules, "log-counts", (*_CELLS, "genes")),
    Assay("counts of reads", _reads, "log-counts", ("droplets", "genes")),
    Assay("counts of a small panel", _panel, "log-counts", ("doublets", "genes")),
    Assay("counts of a few features", _skewed_integers, "log", ("genes",)),
    Assay("spectra, as of NMR", _spectra, "ranks"),
    Assay("expression that is not logged", _expression, "log", _PROTEINS),
    Assay("logged counts", _logged_counts, "none", ("doublets", "genes")),
    Assay("no assay that needs a transform", lambda clues: Sign(""), "none", _PROTEINS),
)


def recognise(clues: Clues) -> tuple[Assay, Sign]:
    if not len(clues.values):
        return ASSAYS[-1], Sign("")
    return next((assay, sign) for assay in ASSAYS if (sign := assay.recognise(clues)))
