"""Name what a split follows, if that is technical: a real split can still be an artefact."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Engine
from hdclust_gpu.backend.matrix.transformed import Transform, transformed
from hdclust_gpu.errors import warn
from hdclust_gpu.findings import Split
from hdclust_gpu.io import genes
from hdclust_gpu.io.headings import is_biological, is_technical
from hdclust_gpu.labels import draw_from_groups, homes_of
from hdclust_gpu.pipeline.confounders import Tally
from hdclust_gpu.pipeline.data import DEPTH, DETECTED, GAPS, TOTALS, Data, MethodResult
from hdclust_gpu.pipeline.profiles import Profiles, Side, leading_genes
from hdclust_gpu.wording import cluster_set, count, plain, series, sides, subcluster_set

_LEVEL = 0.01  # Shared among the contrasts.
#: Associations as strong as those that are reported are plain in so many samples, and so are the
#: profiles of groups.
_MOST_SAMPLES, _MOST_PROFILED, _LEAST_PER_GROUP = 50_000, 3000, 100
#: Compositions that differ less are one. Related cell types differ by several times as much.
_ONE_COMPOSITION = 0.02
_ONE_WAY = 0.9  # The share of a difference that has one sign, where a common factor makes it.
#: A few filled values in a sample move it too little to make a group.
_GAP_SHARE, _GAP_FEATURES = 0.05, 10
_MOST_CATEGORIES = 50  # More distinct numbers are amounts, unless they number plates or the like.
#: By the name of the check: the genes, what they show, and the cure.
_GENE_CHECKS = {
    "mito": ("the mitochondrial share", "remove dying cells, or use --exclude genes:mito"),
    "cycle": ("the cell cycle", "count the phases as one type, or use --exclude genes:cycle"),
    "sex": ("sex", "if that is not of interest, use --exclude genes:sex"),
}
_CURES = {
    DEPTH: "leave out the shallow samples with --min-counts",
    DETECTED: "leave out the shallow samples, or cluster the counts",
    TOTALS: "normalise the samples, which the transform 'log-counts' does for unlogged values",
    GAPS: "leave out the samples with most gaps, or check how they were measured",
}


@dataclass(frozen=True)
class Contrast:
    """The subclusters on two sides. If `one_sided`, it is about the left, beside its neighbour."""

    name: str
    left: Side
    right: Side
    one_sided: bool = False

    def suspects(self, on_left: bool | None) -> Side:
        """Return the subclusters to mark: those of the side at fault, or else of the simpler."""
        if on_left is not None:
            return self.left if on_left else () if self.one_sided else self.right
        if self.one_sided or len(self.left) < len(self.right):
            return self.left
        return self.right if len(self.right) < len(self.left) else self.left + self.right


#: From a contrast to the evidence, and whether the left side is at fault; None if neither is.
Check = Callable[[Contrast], tuple[str, bool | None] | None]


class _Search:
    def __init__(self, data: Data, found: MethodResult, engine: Engine) -> None:
        self.data, self.found, self.engine = data, found, engine
        inside = found.groups >= 0
        self.homes = homes_of(found.groups[inside], found.labels[inside])
        self.some = draw_from_groups(found.groups, _MOST_SAMPLES, _LEAST_PER_GROUP, 0)
        self.levels: dict[str, list[Side]] = {
            "cluster": [self._within(cluster) for cluster in range(self.homes.max() + 1)]
        }
        if len(self.homes) > self.homes.max() + 1:
            self.levels["subcluster"] = [(group,) for group in range(len(self.homes))]
        self.contrasts = list(self._contrasts())
        self.level = _LEVEL / max(1, len({frozenset([c.left, c.right]) for c in self.contrasts}))
        self.marks: dict[str, set[int]] = {}
        self.doublets: set[int] = set()

    def _within(self, cluster: int) -> Side:
        return tuple(np.flatnonzero(self.homes == cluster).tolist())

    @staticmethod
    def _name(level: str, *groups: int) -> list[str]:
        return [(cluster_set if level == "cluster" else subcluster_set)([g]) for g in groups]

    def _contrasts(self) -> Iterator[Contrast]:
        """Yield each boundary, and each group beside its nearest; or else beside the rest."""
        made = [s for s in map(Split.with_subclusters, self.found.splits) if s.right_subclusters]
        for split in sorted(made, key=lambda split: not split.right):
            name = f"The split {sides(split)}"
            yield Contrast(name, split.left_subclusters, split.right_subclusters)
        for level, groups in self.levels.items():
            known = self.found.evidence.get(level)
            for group, own in enumerate(groups):
                rest = tuple(other for other in range(len(self.homes)) if other not in own)
                if known is not None and (near := int(known.nearest[group])) >= 0:
                    name = " vs ".join(self._name(level, group, near))
                    yield Contrast(f"The split {name}", own, groups[near], True)
                elif rest and not made:
                    yield Contrast(f"Cluster {group}", own, rest, True)

    @cached_property
    def profiled(self) -> np.ndarray:
        most = max(_MOST_PROFILED, _LEAST_PER_GROUP * len(self.homes))
        return draw_from_groups(self.found.groups, most, _LEAST_PER_GROUP, 0)

    @cached_property
    def profiles(self) -> Profiles:
        data, some = self.data, self.profiled
        rows = some if len(some) < data.matrix.shape[0] else None
        values = data.matrix.subset(rows)
        amounts = transformed(values, Transform("unlog" if DETECTED in data.nuisances else "none"))
        amounts = amounts if data.counts is None else data.counts.subset(rows)
        return Profiles(values, amounts, self.found.groups[some], self.engine)

    def tally(self, values: np.ndarray, ordered: bool) -> Tally:
        return Tally.of(self.found.groups[self.some], values[self.some], len(self.homes), ordered)

    def hits(self, check: Check) -> list[tuple[Contrast, str, Side]]:
        found = ((contrast, check(contrast)) for contrast in self.contrasts)
        return [(each, hit[0], each.suspects(hit[1])) for each, hit in found if hit]

    def report(self, cause: str, cure: str, check: Check) -> None:
        """Warn once of all the contrasts that follow `cause`, and mark their groups."""
        if hits := self.hits(check):
            first, evidence, _ = hits[0]
            n_more = len({frozenset([each.left, each.right]) for each, _, _ in hits}) - 1
            more = f", as {'does 1' if n_more == 1 else f'do {n_more:,}'} more" * bool(n_more)
            warn(f"{first.name} follows {cause} ({evidence}){more}: {cure}.")
            self.marks[f"{cause} ({cure})"] = {group for *_, own in hits for group in own}

    def follows(self, tally: Tally, contrast: Contrast) -> tuple[str, bool | None] | None:
        evidence = tally.follows(contrast.left, contrast.right, self.level)
        return (evidence, None) if evidence else None

    def check_nuisances(self) -> None:
        def check(name: str, tally: Tally, contrast: Contrast) -> tuple[str, bool] | None:
            pair = contrast.left, contrast.right
            evidence = tally.follows(*pair, self.level)
            if not evidence or any(map(self.doublets.issuperset, pair)):  # They are deep, too.
                return None
            # A type with more RNA has other genes too, which depth alone does not give.
            if name in (DEPTH, DETECTED) and self.profiles.divergence(*pair) > _ONE_COMPOSITION:
                return None
            if name == GAPS:
                shares = self.data.nuisances[GAPS]
                first, second = (shares[np.isin(self.found.groups, side)].mean() for side in pair)
                if abs(first - second) < max(_GAP_SHARE, _GAP_FEATURES / len(self.data.reasons)):
                    return None
                evidence = f"{first:.0%} against {second:.0%}"
            if name == TOTALS:
                effects = self.profiles.effects(*pair)
                if abs(effects.sum()) < (2 * _ONE_WAY - 1) * np.abs(effects).sum():
                    return None
            return evidence, (tally.auc(*pair) > 0.5) == (name == GAPS)

        for name, values in self.data.nuisances.items():
            self.report(name, _CURES[name], partial(check, name, self.tally(values, True)))

    def check_genes(self) -> None:
        def check(
            name: str, mask: np.ndarray, contrast: Contrast
        ) -> tuple[str, bool | None] | None:
            pair = contrast.left, contrast.right
            if pair not in effects:
                effects[pair] = self.profiles.effects(*pair)
            for sign in (1, -1):
                if len(own := leading_genes(sign * effects[pair], mask)):
                    evidence = ", ".join(plain(name, 30) for name in names[own[:3]])
                    if name == "mito" and self.data.counts is not None:
                        first, second = (self.profiles.share(side, mask) for side in pair)
                        evidence = f"{first:.0%} against {second:.0%} of the counts"
                    return evidence, sign > 0 if name == "mito" else None
            return None

        effects: dict[tuple[Side, Side], np.ndarray] = {}
        names = self.data.shown_names
        spellings = [genes.bare_symbols(each[self.data.kept]) for each in self.data.spellings]
        for name, (cause, cure) in _GENE_CHECKS.items():
            if (mask := genes.marked(genes.GENE_SETS[f"genes:{name}"], *spellings)).any():
                self.report(cause, cure, partial(check, name, mask))

    def check_doublets(self) -> None:
        totals = self.data.nuisances.get(DEPTH, self.data.nuisances.get(DETECTED))
        if len(self.homes) < 3 or totals is None:
            return
        groups = self.found.groups
        named = []
        for level, own in self.levels.items():
            depths = np.array([np.median(totals[np.isin(groups, side)]) for side in own])
            for group, parents in self.profiles.doublets(own, depths).items() if own[2:] else ():
                if not self.doublets.issuperset(own[group]):
                    self.doublets.update(own[group])
                    name, *others = self._name(level, group, *parents)
                    named.append(f"{level} {name} ({' + '.join(others)})")
        if named:
            cure = "remove them, or confirm with a doublet finder"
            listed = series(named, 3)
            warn(f"Probably doublets, being deep and like the sum of two groups: {listed}; {cure}.")
            self.marks[f"doublets ({cure})"] = self.doublets

    def check_annotations(self) -> None:
        data, seen, expected = self.data, [], []
        for name, values in data.unadjusted.items():
            cure = f"--adjust-for finds clusters that do not follow the {name}"
            self.report(f"the {name}", cure, partial(self.follows, self.tally(values, False)))
        if data.annotations is None:
            return
        # What the user named has been dealt with, and a copy under another name says nothing new.
        seen += [pd.factorize(values[self.some])[0] for values in data.labels.values()]
        table = data.annotations.iloc[self.some if data.rows is None else data.rows[self.some]]
        for heading, column in sorted(table.items(), key=lambda item: not is_technical(item[0])):
            try:
                codes, distinct = pd.factorize(column)
            except TypeError:  # Lists, say.
                continue
            if len(distinct) < 2 or any(np.array_equal(codes, other) for other in seen):
                continue
            if data.batches is not None and _determines(data.batches[self.some], codes):
                continue
            kind, few = column.dtype.kind, len(distinct) <= len(codes) / 2
            few = few and (len(distinct) <= _MOST_CATEGORIES or is_technical(heading))
            amount = kind in "iufM" and not (few and (kind != "f" or (distinct % 1 == 0).all()))
            values = np.where(codes < 0, np.nan, column.rank() if amount else codes)
            tally = Tally.of(self.found.groups[self.some], values, len(self.homes), amount)
            name, check = repr(plain(heading, 30)), partial(self.follows, tally)
            if is_technical(heading) or not (amount or is_biological(heading)):
                seen.append(codes)
                flag = name.strip("'") if re.fullmatch(r"'[\w.]+'", name) else name
                cure = "adjust for its batches" if amount else f"use --adjust-for {flag}"
                self.report(f"the annotation {name}", f"if that is not the biology, {cure}", check)
            elif any(map(check, self.contrasts)):
                expected.append(name)
        if expected:
            data.say(
                f"Some splits follow {count(len(expected), 'annotation')}: {series(expected, 5)}."
            )

    def texts(self, groups: list[Side]) -> tuple[str, ...]:
        return tuple(
            "; ".join(text for text, marked in self.marks.items() if marked.issuperset(own))
            for own in groups
        )


def _determines(first: np.ndarray, second: np.ndarray) -> bool:
    return len(np.unique(first * (second.max() + 2) + second + 1)) == len(np.unique(first))


def find_artefacts(data: Data, found: MethodResult, engine: Engine) -> dict[str, tuple[str, ...]]:
    """Warn once of each cause. Return, by level, what each group is suspected of, with the cure."""
    if found.groups.max() < 1:
        return {}
    search = _Search(data, found, engine)
    if "doublets" in data.checks:
        search.check_doublets()
    search.check_nuisances()
    if "genes" in data.checks:
        search.check_genes()
    search.check_annotations()
    texts = {level: search.texts(groups) for level, groups in search.levels.items()}
    return texts if search.marks else {}
