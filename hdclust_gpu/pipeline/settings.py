"""What the user asked for, checked before any data is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import numpy as np

from hdclust_gpu.errors import InputError, check_choice, check_integer, check_number
from hdclust_gpu.methods import Method, method_names, methods_for
from hdclust_gpu.wording import series

DEFAULT_ALPHA = 0.05
TRANSFORMS = ("auto", "none", "log-counts", "log", "arcsinh", "tf-idf", "ranks")
LEAST_SAMPLES = 3


def resolve(named: Any) -> Any:
    """Return what an entry of the table of methods holds, or names."""
    return resolve_name(f"hdclust_gpu.{named}") if isinstance(named, str) else named


def option_names(method: Method) -> list[str]:
    names = (f.name for holder in method.options for f in fields(resolve(holder)))
    return [name for name in dict.fromkeys(names) if name not in method.withheld]


@dataclass(frozen=True)
class Settings:
    """See `discover`. `adjust_for` and `embedding` only name what `Data` holds."""

    seed: int
    task: str = "run"
    method: str = "auto"
    n_clusters: int | None = None
    alpha: float = DEFAULT_ALPHA
    transform: str = "auto"
    min_detected: int | None = None
    cofactor: float | Mapping[str, float] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    adjust_for: str | None = None
    embedding: str | None = None
    min_counts: int | None = None
    exclude: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_choice("method", self.method, method_names(self.task))
        check_choice("transform", self.transform, TRANSFORMS)
        check_number("alpha", self.alpha, 0, 1)
        if self.n_clusters is not None:
            check_integer("The number of clusters", self.n_clusters, 1)
        if self.min_detected is not None:
            check_integer("min_detected", self.min_detected, 0)
        if self.min_counts is not None:
            check_integer("min_counts", self.min_counts, 0)
        if self.cofactor is not None:
            given = self.cofactor
            for cofactor in given.values() if isinstance(given, Mapping) else [given]:
                check_number("cofactor", cofactor, 0, np.inf)
        if not isinstance(self.options, Mapping):
            raise InputError(f"options must map names to values, but it is {self.options!r}.")
        self._check_method()
        self.read_options()

    @cached_property
    def chosen(self) -> Method:
        """The method named; for "auto", the first that has the most of the options given."""
        methods = methods_for(self.task)
        if self.method != "auto":
            return methods[self.method]
        fitting = [m for m in methods.values() if m.automatic and self._fits_count(m)]
        if not self.options:
            return fitting[0]
        return max(fitting, key=lambda m: len(self.options.keys() & set(option_names(m))))

    def read_options(self, **defaults: Any) -> list[Any]:
        """Return an instance of each of the method's classes of options, which checks them.

        `defaults` replace those of the classes, and give way to the user's. A name that two
        classes share belongs to the first, except `published`.
        """
        own = {"alpha": self.alpha, "n_clusters": self.n_clusters}
        values = {name: own[name] for name in self.chosen.withheld if name in own}
        values |= {**defaults, **self.options}
        made = []
        for holder in map(resolve, self.chosen.options):
            names = values.keys() & {f.name for f in fields(holder)}
            made.append(holder(**{name: values[name] for name in names}))
            values = {k: v for k, v in values.items() if k not in names or k == "published"}
        return made

    def _fits_count(self, method: Method) -> bool:
        return method.count in ("either", "found" if self.n_clusters is None else "given")

    def _check_method(self) -> None:
        method, others = self.chosen, methods_for(self.task).values()
        if not self._fits_count(method):
            if self.n_clusters is None:
                raise InputError(
                    f"The method {method.name!r} needs the number of clusters: give -k "
                    "(n_clusters=), or leave the method at 'auto' to have it found."
                )
            raise InputError(
                f"The method {method.name!r} finds the number of clusters itself. Leave out -k "
                f"(n_clusters=), or use one of {_listed(filter(self._fits_count, others))}."
            )
        offered = option_names(method)
        for name in self.options:
            if name not in offered:
                own = f"Its options are {', '.join(offered)}." if offered else "It has none."
                owners = _listed(other for other in others if name in option_names(other))
                raise InputError(
                    f"The method {method.name!r} has no option {name!r}. {own}"
                    + f" That is an option of {owners}." * bool(owners)
                )
        for name in ("adjust_for", "embedding"):
            if getattr(self, name) is not None and not method.adjusts:
                raise InputError(
                    f"The method {method.name!r} cannot use --{name.replace('_', '-')} ({name}=). "
                    "Leave that out, or leave the method at 'auto', without options."
                )


def _listed(methods: Any) -> str:
    return series(repr(method.name) for method in methods)
