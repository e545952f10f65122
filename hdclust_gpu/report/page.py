"""The report as one self-contained page, and a small card for notebooks."""

import contextlib
import functools
import logging
import os
import sys
from collections.abc import Collection
from typing import TYPE_CHECKING

from hdclust_gpu import __version__
from hdclust_gpu.findings import Findings
from hdclust_gpu.report import tables, words
from hdclust_gpu.report.colours import PALETTE
from hdclust_gpu.report.methods import describe_methods
from hdclust_gpu.report.text import count, feature_names, plain

if TYPE_CHECKING:
    from jinja2 import Environment

_CLUSTERS_ON_CARD = 12


def _import_matplotlib() -> None:
    """Import Matplotlib without a word on the terminal, and leave it as the user's import would.

    With a read-only home it falls back on a temporary folder, and says so at length. It also
    refuses to load if MPLBACKEND names a backend that is not installed, as happens when a
    notebook starts the command in another environment. The page needs no backend.
    """
    logger = logging.getLogger("matplotlib")
    level = logger.level
    backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    logger.setLevel(logging.ERROR)
    try:
        import matplotlib.font_manager

        if backend:
            with contextlib.suppress(ValueError):
                matplotlib.rcParams["backend"] = backend
    finally:
        logger.setLevel(level)
        if backend is not None:
            os.environ["MPLBACKEND"] = backend


@functools.cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("hdclust_gpu.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"plain": plain, "count": count, "number": "{:,}".format}
    return environment


def render_card(findings: Findings) -> str:
    """Return the answer, the cautions and the largest clusters as a small piece of HTML."""
    screening = findings.task == "screen"
    return (
        _templates()
        .get_template("card.html")
        .render(
            found=findings,
            answer=words.answer(findings),
            clusters=[] if screening else tables.cluster_rows(findings, _CLUSTERS_ON_CARD),
            n_hidden=max(0, findings.n_clusters - _CLUSTERS_ON_CARD),
            top_features=tables.feature_rows(findings) if screening else [],
        )
    )


def _sections(findings: Findings, pictures: Collection[str]) -> dict[str, str]:
    """Return the sections that have something to show, in order, with their short titles."""
    sections = [
        ("samples", "Samples", True),
        ("heatmap", "Heat map", "heatmap" in pictures),
        ("scores", "Scores", "scores" in pictures),
        ("histograms", "Histograms", "histogram 0" in pictures),
        ("splits", "Tests", bool(findings.tests)),
        ("names", "Names", bool(findings.cluster_names)),
        ("comparison", "Comparison", any(name.startswith("embedding ") for name in pictures)),
        ("methods", "Methods", True),
    ]
    if findings.task == "screen":
        sections.sort(key=lambda section: section[0] not in ("scores", "histograms"))
    return {name: title for name, title, present in sections if present}


def render(findings: Findings) -> str:
    """Return the whole report as HTML, to be written as UTF-8."""
    _import_matplotlib()
    from hdclust_gpu.report.plots.features import MAX_HEATMAP_CLUSTERS, MAX_HEATMAP_SAMPLES
    from hdclust_gpu.report.svg import N_HISTOGRAMS, draw_all

    pictures = draw_all(findings)
    paragraph, references = describe_methods(findings)
    return (
        _templates()
        .get_template("report.html")
        .render(
            found=findings,
            version=__version__,
            name=(findings.record.get("input") or {}).get("name"),
            method=words.METHOD_NAMES[findings.method],
            selecting=words.selects_features(findings),
            label_columns=words.LABEL_COLUMNS,
            answer=words.answer(findings),
            pictures=pictures,
            sections=_sections(findings, pictures),
            histograms=feature_names(findings, findings.sketch.features[:N_HISTOGRAMS]),
            clusters=tables.cluster_rows(findings),
            n_hidden=max(0, findings.n_clusters - tables.MAX_CLUSTERS),
            top_features=tables.feature_rows(findings),
            limits={
                "samples": MAX_HEATMAP_SAMPLES,
                "clusters": MAX_HEATMAP_CLUSTERS,
                "colours": len(PALETTE),
            },
            splits=tables.split_rows(findings),
            record=tables.record_rows(findings),
            paragraph=paragraph,
            references=references,
        )
    )
