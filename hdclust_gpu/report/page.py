"""The report as one self-contained page, and a small card for notebooks."""

from html import escape

from hdclust_gpu.findings import Findings
from hdclust_gpu.report.text import plain
from hdclust_gpu.report.words import answer


def render_card(findings: Findings) -> str:
    """Return the answer as a small HTML table."""
    lines = [*answer(findings), *map(plain, findings.cautions)]
    return "<table>" + "".join(f"<tr><td>{escape(x)}</td></tr>" for x in lines) + "</table>"


def render(findings: Findings) -> str:
    """Return the whole report as HTML."""
    return f'<!doctype html><meta charset="utf-8"><title>hdclust</title>{render_card(findings)}'
