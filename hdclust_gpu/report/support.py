"""Which groups another run might not find."""

import numpy as np

from hdclust_gpu.findings import Findings
from hdclust_gpu.report.groups import Groups, Level, groups_of, is_divided
from hdclust_gpu.report.text import chance
from hdclust_gpu.report.untested import obstacle
from hdclust_gpu.wording import series

#: A group with less support is named as one that may not come back.
LIKELY = 0.9
_N_NAMED = 3


def levels_with_evidence(findings: Findings) -> list[Level]:
    """Return the levels that the result has, and of which the method said how sure they are."""
    levels: list[Level] = ["cluster", "subcluster"] if is_divided(findings) else ["cluster"]
    return [level for level in levels if level in findings.evidence]


def _unsure(groups: Groups, support: np.ndarray) -> str:
    """Write "2 of the 9 clusters: 7 (support 0.41) and 3 (0.80)", the least sure first."""
    order = np.argsort(support, kind="stable")[: np.count_nonzero(support < LIKELY)]
    names = [
        f"{groups.name(group)} ({'' if place else 'support '}{chance(support[group])})"
        for place, group in enumerate(order.tolist())
    ]
    if len(names) == 1:
        return f"{groups.level} {names[0]}"
    return f"{len(names):,} of the {len(support):,} {groups.level}s: {series(names, _N_NAMED)}"


def support_line(findings: Findings) -> str:
    """Name the groups whose support is low, or say that there are none."""
    if obstacle(findings):
        return ""
    sentences, unsure, sure = [], [], {}
    for level in levels_with_evidence(findings):
        support = findings.evidence[level].support
        if len(support) == 1:
            if support[0] < LIKELY:
                sentences.append(
                    f"Another run might divide this cluster (support {chance(support[0])})."
                )
        elif (support < LIKELY).any():
            unsure.append(_unsure(groups_of(findings, level), support))
        elif (support >= LIKELY).all():
            sure[f"{level}s"] = support.min()
    if sure:
        least = chance(min(sure.values()))
        sentences.append(
            f"All {series(sure)} are likely to come back in another run (support at least {least})."
        )
    if unsure:
        sentences.append(f"Another run might not find {'; or '.join(unsure)}.")
    return " ".join(sentences)
