"""What a run stores for new samples: its preparation, the look of its values, and a reference."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Findings
from hdclust_gpu.pipeline.data import NARROW, Data, MethodResult
from hdclust_gpu.pipeline.guards import Glimpse
from hdclust_gpu.pipeline.recipe import Recipe
from hdclust_gpu.prediction.reference import Reference, fit_reference

_SAMPLES_PER_PIECE = 40  # Enough for its mean to be known far better than a sample's place.
_LOOKED_AT = 100  # Samples.
_LOGGED = 30  # No logarithm of a measurement is as high.


@dataclass(frozen=True)
class Look:
    """Of the raw values other than 0: the shares that are whole and negative, and their sizes.

    `top` is the largest value of a typical sample, so that a wild one does not count.
    """

    whole: float
    negative: float
    median: float
    top: float

    @classmethod
    def of(cls, matrix: Matrix, engine: Engine) -> "Look":
        rows = np.arange(0, matrix.shape[0], 1 + matrix.shape[0] // _LOOKED_AT)
        values = Glimpse.of(matrix.subset(rows), engine).values
        tops = np.nan_to_num(np.abs(values)).max(axis=1)
        if not len(values := values[np.isfinite(values) & (values != 0)]):
            return cls(0.0, 0.0, 0.0, 0.0)
        shares = (values % 1 == 0).mean(), (values < 0).mean()
        return cls(*map(float, [*shares, np.median(np.abs(values)), np.median(tops[tops > 0])]))

    @property
    def logged(self) -> bool:
        return self.whole < 0.5 and 0 < self.top < _LOGGED

    def __str__(self) -> str:
        kind = "whole numbers" if self.whole > 0.5 else "fractions"
        return f"{'signed ' * (self.negative > 0.01)}{kind} of up to about {self.top:.3g}"

    def check(self, new: "Look", recipe: Recipe, n_features: int) -> None:
        """Refuse values that are plainly of another assay, or at another stage of preparation."""
        wide, raw = n_features > NARROW, recipe.kind != "none"
        signed = bool(recipe.target_total) and new.negative > 0.01
        logged = raw and new.logged and ((wide and self.whole > 0.5) or self.top > 10 * _LOGGED)
        counted = wide and new.whole == 1 and not new.negative
        skewed = new.top > max(10 * self.top, 10 * new.median, _LOGGED)
        if signed or logged or (self.logged and not raw and (counted or skewed)):
            raise InputError(
                f"The new values are {new}, but the stored result was made from {self}. This is "
                "another assay, or only one of the two is transformed. Give values of the kind "
                "that the run was given (--layer picks them from a file), or run on both together."
            )


def make_rule(data: Data, raw: Matrix, found: MethodResult, engine: Engine) -> dict[str, Any]:
    """Return the rule as plain data. `raw` is the input, of which `data` was prepared."""
    if found.coordinates is None or data.embedding is not None or data.recipe is None:
        return {}
    pieces, coordinates = found.groups, found.coordinates
    if found.tree is not None:
        count = int(np.clip(len(pieces) // _SAMPLES_PER_PIECE, pieces.max() + 1, found.tree.limit))
        pieces = found.tree.cut(count) * (pieces.max() + 1) + pieces
    given = data.matrix, pieces, (found.labels, found.groups), coordinates
    options: dict[str, Any] = {"batches": data.batches, "counts": data.counts is not None}
    with single_threaded_libraries():
        reference = engine.wherever_it_fits(
            lambda own: fit_reference(*given, own, **options), "the rule for new samples"
        )
    # Totals are taken over all features that were kept.
    needed = np.arange(len(data.kept)) if data.recipe.target_total else reference.features
    look = Look.of(raw.subset(data.rows, data.kept[needed]), engine)
    return {
        "input": {"features": data.kept[needed], **vars(look)},
        "recipe": vars(data.recipe.take(needed)),
        "reference": vars(reference) | {"features": np.searchsorted(needed, reference.features)},
    }


def read_rule(stored: Findings) -> tuple[np.ndarray, Look, Recipe, Reference]:
    """Return the positions of the features that the rule reads, and its three parts."""
    if stored.rule:
        with suppress(KeyError, TypeError, ValueError, IndexError, AttributeError):
            look = dict(stored.rule["input"])
            needed, reference = look.pop("features"), Reference(**stored.rule["reference"])
            recipe = Recipe(**stored.rule["recipe"]).take(np.arange(len(needed)))
            if reference.is_sound(len(needed)) and needed.max() < len(stored.features):
                return needed, Look(**look), recipe, reference
        raise InputError("The stored rule is damaged. Use an intact result.json, or run again.")
    cure = "Run the default method on the stored samples, and predict from that result."
    if stored.task == "predict":
        cause, cure = "it is a prediction itself", "Predict from the result of the first run."
    elif stored.record["settings"].get("embedding"):
        cause = "it was found in an embedding of yours, in which new samples cannot be placed"
        cure = "Run without --embedding (embedding=); --adjust-for (adjust_for=) handles batches."
    elif stored.task != "screen" and stored.method in ("hierarchy", "rotation"):
        cause = "an earlier version made it, and stored no rule"
    else:
        cause = f"the method {stored.method!r} stores no rule"
    raise InputError(f"This result cannot label new samples: {cause}. {cure}")
