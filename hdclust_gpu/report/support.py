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


def _named(groups: Groups, support: np.ndarray, chosen: np.ndarray) -> str:
    """Write "clusters 7 (support 0.41) and 3 (0.80)", the least sure first."""
    order = chosen[np.argsort(support[chosen], kind="stable")].tolist()
    names = [
        f"{groups.name(group)} ({'' if place else 'support '}{chance(support[group])})"
        for place, group in enumerate(order)
    ]
    return f"{groups.level}{'s' if names[1:] else ''} {series(names, _N_NAMED)}"


def support_line(findings: Findings) -> str:
    """Name the groups whose support is low, or say that there are none."""
    if obstacle(findings):
        return ""
    sentences, unsure, sure = [], [], {}
    named = np.zeros(findings.n_clusters, dtype=bool)
    for level in levels_with_evidence(findings):
        groups, support = groups_of(findings, level), findings.evidence[level].support
        # A subcluster that is a whole cluster is not named a second time.
        repeated = (named & (np.bincount(groups.homes) == 1))[groups.homes]
        chosen = np.flatnonzero((support < LIKELY) & ~repeated)
        if len(support) == 1:
            if support[0] < LIKELY:
                sentences.append(
                    f"Another run might divide this cluster (support {chance(support[0])})."
                )
        elif len(chosen):
            unsure.append(_named(groups, support, chosen))
            named[groups.homes[chosen]] = True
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
