"""The vote among iterations, and the names of clusters."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.clustering.scamp.iteration import Ballot

#: A cluster's level, from 0 to 1, in each annotated column, by rising column.
Label: TypeAlias = tuple[tuple[int, Fraction], ...]

_BASE = 128  # A level is coded as numerator * _BASE + denominator, and an absent one as 0.


def _codes(ballot: Ballot) -> np.ndarray:
    """Each cluster's levels in lowest terms, so that 1/1 and 2/2 are one vote."""
    levels = ballot.levels.astype(np.int64)
    divisor = np.maximum(np.gcd(levels, ballot.n_boundaries), 1)
    return (levels // divisor * _BASE + ballot.n_boundaries // divisor).astype(np.int16)


def _decode(codes: bytes) -> Label:
    levels = np.frombuffer(codes, np.int16).tolist()
    return tuple(
        (column, Fraction(*divmod(code, _BASE))) for column, code in enumerate(levels) if code
    )


@jit
def _tally(votes: np.ndarray, n_labels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's three commonest labels, ties by first seen, and their votes."""
    n_rows, n_iter = votes.shape
    leaders, counts = np.zeros((n_rows, 3), np.int64), np.zeros((n_rows, 3), np.int64)
    seen = np.zeros(n_labels, np.int64)
    for row in range(n_rows):
        for i in range(n_iter):
            seen[votes[row, i]] += 1
        for i in range(n_iter):
            label = np.int64(votes[row, i])
            count, seen[label] = seen[label], 0
            overtaken = False
            for place in range(3):
                if overtaken or count > counts[row, place]:
                    overtaken = True
                    leaders[row, place], label = label, leaders[row, place]
                    counts[row, place], count = count, counts[row, place]
    return leaders, counts


def run_off(shares: np.ndarray) -> np.ndarray:
    """How many of each row's three leading labels are averaged; 0 if the row is uncertain."""
    first, second, third = shares.T
    return np.select(
        [first >= 0.5, first >= 0.3, first < 0.2, third >= 0.15],
        [1, 1 + (second >= 0.2), 0, 3],
        1 + (second >= 0.175),
    )


def mean_label(labels: Sequence[Label]) -> Label:
    """Average the levels of each column that the first label has, or that both others have."""
    levels = [dict(label) for label in labels]
    columns = set(levels[0]) | (set(levels[1]) & set(levels[2]) if len(levels) == 3 else set())
    given = {
        column: [each[column] for each in levels if column in each] for column in sorted(columns)
    }
    return tuple((column, sum(found, Fraction(0)) / len(found)) for column, found in given.items())


def count_votes(ballots: Sequence[Ballot], vote: str) -> tuple[np.ndarray, list[Label], np.ndarray]:
    """Return each row's place in the final labels or -1, those labels, and the leader's share."""
    numbers: dict[bytes, int] = {}
    votes = np.empty((len(ballots[0].clusters), len(ballots)), np.int32)
    for place, ballot in enumerate(ballots):
        own = [numbers.setdefault(codes.tobytes(), len(numbers)) for codes in _codes(ballot)]
        votes[:, place] = np.array(own, np.int32)[ballot.clusters]
    leaders, counts = _tally(votes, len(numbers))
    shares = counts / len(ballots)
    averaged = run_off(shares) if vote == "runoff" else np.ones(len(votes), np.int64)
    leaders[np.arange(3) >= averaged[:, None]] = -1

    # Number the distinct triples one place at a time: sorting whole rows is far slower.
    outcome = leaders[:, 0]
    for place in (1, 2):
        _, example, outcome = np.unique(
            outcome * (len(numbers) + 1) + leaders[:, place], return_index=True, return_inverse=True
        )
    coded = list(numbers)
    final: dict[Label, int] = {}
    winners = []
    for triple in leaders[example].tolist():
        labels = [_decode(coded[number]) for number in triple if number >= 0]
        label = mean_label(labels) if len(labels) > 1 else next(iter(labels), None)
        winners.append(-1 if label is None else final.setdefault(label, len(final)))
    return np.array(winners)[outcome], list(final), shares[:, 0]


def _word(level: Fraction) -> str:
    if level.denominator <= 2:
        return ("lowest", "medium", "highest")[int(2 * level)]
    return "medium-low" if 2 * level < 1 else "medium-high"


def name_clusters(labels: Sequence[Label], columns: Sequence[str]) -> list[str]:
    """Write labels as "CD4 highest, CD8 lowest". Levels that share a word get their fraction."""
    levels = {pair for label in labels for pair in label}
    uses = Counter((column, _word(level)) for column, level in levels)
    phrases = {
        (column, level): f"{columns[column]} {_word(level)}"
        + f" ({level})" * (uses[column, _word(level)] > 1)
        for column, level in levels
    }
    return [
        ", ".join(phrases[pair] for pair in label) or "no multimodal feature" for label in labels
    ]
