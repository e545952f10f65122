"""The arguments that the commands share. Nothing heavy is imported, so that --help is instant."""

import copy
import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from hdclust_gpu.methods import method_names


class StrictCommand(TyperCommand):
    """Refuses two values for an option that takes one, where Typer would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        single = [p for p in self.params if p.param_type_name == "option" and not p.multiple]
        collecting = copy.copy(self)
        collecting.params = [copy.copy(parameter) for parameter in self.params]
        for parameter in collecting.params:
            parameter.multiple = True
        given = collecting.make_parser(ctx).parse_args(list(args))[0]
        for parameter in single:
            values = given.get(str(parameter.name))
            if isinstance(values, list) and len(distinct := dict.fromkeys(values)) > 1:
                flags = " or ".join([*parameter.opts, *parameter.secondary_opts])
                found = " and ".join(map(repr, distinct))
                ctx.fail(f"{flags} takes one value, but was given {found}. Give it once.")
        return super().parse_args(ctx, args)


def flag(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


main = functools.partial(flag, "Main options")
_values = functools.partial(flag, "Values")
_reading = functools.partial(flag, "Reading, where the file does not settle it")
_machine = functools.partial(flag, "Where it runs")

Backend = Annotated[str, _machine("auto, cpu or gpu.", metavar="NAME")]
Jobs = Annotated[int, _machine("Threads; -1 is every core allowed.", metavar="N")]
Seed = Annotated[int, main("One seed gives one answer.", metavar="N")]
Alpha = Annotated[float, main("The accepted chance of splitting a true cluster.", metavar="P")]
LabelsColumn = Annotated[
    str | None, main("The column to take from the --labels file.", metavar="NAME")
]
Batch = Annotated[
    list[str] | None,
    main("Only warn if clusters follow these batches. Repeatable.", metavar="FILE_OR_COLUMN"),
]
BatchColumn = Annotated[
    list[str] | None, main("A column to take from the --batch file. Repeatable.", metavar="NAME")
]
AdjustFor = Annotated[
    list[str] | None,
    main("Batches that clusters must not follow, or 'file'. Repeatable.", metavar="FILE_OR_COLUMN"),
]
AdjustForColumn = Annotated[
    list[str] | None,
    main("A column to take from the --adjust-for file. Repeatable.", metavar="NAME"),
]
Embedding = Annotated[
    str | None, main("Work in these coordinates: a key of obsm, or a file.", metavar="KEY_OR_FILE")
]


def method_flag(task: str) -> Any:
    return main(f"One of {', '.join(method_names(task))}.", metavar="NAME")


@dataclass(frozen=True)
class Shared:
    """The arguments of every command that reads a file."""

    files: Annotated[
        list[Path],
        typer.Argument(
            help="A table, h5ad, 10x, GCT, GEO, FCS, npy ... file. Several, or a folder of them, "
            "are joined on their common features, with the annotation 'file'.",
            metavar="FILE...",
        ),
    ]
    out: Annotated[Path, main("The folder for the result.", "--out", "-o", metavar="DIR")]
    samples: Annotated[
        str, main("Where the samples are: auto, rows or columns.", metavar="WHERE")
    ] = "auto"
    option: Annotated[
        list[str] | None,
        main(
            "A parameter of the method, such as n_iter=50, or "
            "published=true for a paper's method as published. Repeatable.",
            metavar="NAME=VALUE",
        ),
    ] = None
    seed: Seed = 0

    transform: Annotated[
        str, _values("auto, none, log-counts, log, arcsinh, tf-idf or ranks.", metavar="NAME")
    ] = "auto"
    min_detected: Annotated[
        int | None,
        _values("Keep counts seen in so many samples. Default: 5%, at most 20.", metavar="N"),
    ] = None
    min_counts: Annotated[
        int | None,
        _values("Leave out samples with fewer counts. Default: empty droplets.", metavar="N"),
    ] = None
    cofactor: Annotated[
        list[str] | None,
        _values("Of arcsinh: for all features, or for one. Repeatable.", metavar="[NAME=]X"),
    ] = None
    exclude: Annotated[
        list[str] | None,
        _values(
            "A column not to cluster, a pattern such as 'MT-*', or genes:mito, "
            "genes:cycle or genes:sex. Repeatable.",
            metavar="COLUMN",
        ),
    ] = None
    keep: Annotated[
        list[str] | None,
        _values("A column to cluster though it looks like no measurement.", metavar="COLUMN"),
    ] = None
    columns: Annotated[
        str | None, _values("Take only the columns that match, as 'LFQ*'.", metavar="PATTERN")
    ] = None

    layer: Annotated[
        str | None, _reading("A layer, raw, or an array's or object's name.", metavar="NAME")
    ] = None
    channels: Annotated[
        list[str] | None,
        _reading("FCS channels, with commas between. Repeatable.", metavar="NAMES"),
    ] = None
    compensate: Annotated[bool | None, _reading("Apply an FCS file's spillover matrix.")] = None
    sheet: Annotated[str | None, _reading("The sheet of a workbook.", metavar="NAME")] = None
    encoding: Annotated[str | None, _reading("Such as utf-8 or cp1250.", metavar="NAME")] = None
    separator: Annotated[str | None, _reading("A character, tab or space.", metavar="CHAR")] = None
    decimal: Annotated[str | None, _reading("The decimal mark.", metavar="CHAR")] = None
    header: Annotated[bool | None, _reading("The first row holds names.")] = None
    row_names: Annotated[bool | None, _reading("The first column holds names.")] = None
    skip_lines: Annotated[int | None, _reading("Lines above the table.", metavar="N")] = None
    genome: Annotated[str | None, _reading("The genome of a 10x file.", metavar="NAME")] = None
    feature_type: Annotated[
        str | None, _reading("A feature type, assay or modality.", metavar="NAME")
    ] = None

    backend: Backend = "auto"
    jobs: Jobs = -1
    max_memory: Annotated[
        str | None,
        _machine("Such as 8GB. Larger npy, h5ad and Zarr files stay on disk.", metavar="SIZE"),
    ] = None
    workers: Annotated[
        int | None, _machine("Start so many Dask workers on this machine.", metavar="N", min=1)
    ] = None
    scheduler: Annotated[
        str | None, _machine("Use this Dask scheduler's cluster.", metavar="ADDRESS")
    ] = None
    resume: Annotated[bool, _machine("Go on from an interrupted run in DIR.", "--resume")] = False


#: A prediction takes these from the stored result.
OF_A_RUN = "option", "seed", "transform", "min_detected", "min_counts", "cofactor"


def with_shared_options(
    command: Callable[..., None], without: Collection[str] = ()
) -> Callable[..., None]:
    """Give Typer the fields of `Shared` in place of the command's parameter `shared`."""
    shared = [p for p in inspect.signature(Shared).parameters.values() if p.name not in without]
    own = list(inspect.signature(command).parameters.values())
    place = [p.name for p in own].index("shared")
    ordered = *own[:place], *shared[:2], *own[place + 1 :], *shared[2:]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in ordered]

    def expanded(**arguments: Any) -> None:
        command(shared=Shared(**{p.name: arguments.pop(p.name) for p in shared}), **arguments)

    expanded.__name__, expanded.__doc__ = command.__name__, command.__doc__
    expanded.__annotations__ = {p.name: p.annotation for p in parameters}
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return expanded
