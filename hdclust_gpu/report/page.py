"""The report as one self-contained page, and a small card for notebooks."""

import base64
import contextlib
import functools
import hashlib
import logging
import os
import sys
from collections.abc import Collection
from importlib import resources
from typing import TYPE_CHECKING

from hdclust_gpu import __version__
from hdclust_gpu.findings import Findings
from hdclust_gpu.methods import method_of
from hdclust_gpu.report import outlines, prediction, tables, words
from hdclust_gpu.report.earlier import is_of_earlier_search
from hdclust_gpu.report.explorer import explorer_data
from hdclust_gpu.report.groups import groups_of, is_divided
from hdclust_gpu.report.methods import describe_methods
from hdclust_gpu.report.ranking import selects_features
from hdclust_gpu.report.support import LIKELY
from hdclust_gpu.report.text import feature_names
from hdclust_gpu.report.verdicts import verdict_name
from hdclust_gpu.wording import count, plain

if TYPE_CHECKING:
    from jinja2 import Environment

_GROUPS_ON_CARD = 12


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
    environment.filters["verdict_name"] = verdict_name
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def render_card(findings: Findings) -> str:
    """Return the answer, the cautions and the largest clusters as a small piece of HTML."""
    screening = findings.task == "screen"
    groups = groups_of(findings, "cluster" if findings.n_clusters > 1 else "subcluster")
    return (
        _templates()
        .get_template("card.html")
        .render(
            found=findings,
            answer=words.answer(findings),
            level=groups.level,
            rows=[] if screening else tables.group_rows(findings, groups.level, _GROUPS_ON_CARD),
            n_hidden=max(0, len(groups.sizes) - _GROUPS_ON_CARD),
            top_features=tables.feature_rows(findings) if screening else [],
        )
    )


def _sections(findings: Findings, pictures: Collection[str], evidence: bool) -> dict[str, str]:
    """Return the sections that have something to show, in order, with their short titles."""
    sections = [
        ("samples", "Samples", True),
        ("support", "Support", evidence and not findings.prediction),
        ("splits", "Replication" if findings.prediction else "Tests", bool(findings.tests)),
        ("names", "Names", bool(findings.cluster_names)),
        ("heatmap", "Markers" if "dotplot" in pictures else "Heat map", "heatmap" in pictures),
        ("scores", "Scores", "scores" in pictures),
        ("histograms", "Histograms", "histogram 0" in pictures),
        ("comparison", "Comparison", bool(words.label_columns(findings))),
        ("methods", "Methods", True),
    ]
    if findings.task == "screen":
        sections.sort(key=lambda section: section[0] not in ("scores", "histograms"))
    return {name: title for name, title, present in sections if present}


def render(findings: Findings) -> str:
    """Return the whole report as HTML, to be written as UTF-8."""
    _import_matplotlib()
    from hdclust_gpu.report.plots import features, tree
    from hdclust_gpu.report.svg import N_HISTOGRAMS, draw_all

    pictures = draw_all(findings)
    script = (resources.files(__package__) / "templates" / "explorer.js").read_text("utf-8")
    paragraph, references = describe_methods(findings)
    columns, evidence = words.label_columns(findings), tables.evidence_rows(findings)
    return (
        _templates()
        .get_template("report.html")
        .render(
            found=findings,
            version=__version__,
            name=(findings.record.get("input") or {}).get("name"),
            method=method_of(findings).title,
            selecting=selects_features(findings),
            label_columns=columns,
            headline=words.headline(findings),
            answer=words.answer(findings),
            pictures=pictures,
            explorer=explorer_data(findings),
            script=script,
            # The page's policy lets no other script run.
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            outline_size=(outlines.WIDTH, outlines.HEIGHT),
            sections=_sections(findings, pictures, bool(evidence)),
            histograms=feature_names(findings, findings.sketch.features[:N_HISTOGRAMS]),
            clusters=tables.group_rows(findings),
            subclusters=tables.group_rows(findings, "subcluster") if is_divided(findings) else [],
            evidence=evidence,
            replication={
                verdict: [tables.badge(str(cluster), cluster) for cluster in clusters]
                for verdict, clusters in prediction.clusters_by_verdict(findings).items()
            },
            likely=LIKELY,
            earlier_search=is_of_earlier_search(findings),
            top_features=tables.feature_rows(findings),
            has_zeros="dotplot" in pictures and features.has_zeros(findings),
            shows_nulls=tree.shows_nulls(findings),
            limits={
                "samples": features.MAX_HEATMAP_SAMPLES,
                "groups": features.MAX_GROUPS,
                "rows": tables.MAX_GROUPS,
                "tests": tables.MAX_TESTS,
                "colours": features.MAX_STACKED,
            },
            splits=tables.split_rows(findings),
            record=tables.record_rows(findings),
            paragraph=paragraph,
            references=references,
        )
    )
