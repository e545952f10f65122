"""The commands. Each imports the library only when it runs."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from hdclust_gpu import __version__
from hdclust_gpu.cli import options
from hdclust_gpu.cli.console import guarded
from hdclust_gpu.cli.options import Shared, StrictCommand, main, method_flag, with_shared_options

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Count = Annotated[
    int | None, main("The number of clusters. Found if left out.", "-k", "--clusters", metavar="K")
]


def _version(asked: bool) -> None:
    if asked:
        print(f"hdclust_gpu {__version__}")
        raise typer.Exit


@app.callback()
def hdclust(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Which features carry clusters, what the clusters are, and whether they are real."""


def _run(shared: Shared, labels: dict[str, Any], **settings: Any) -> None:
    with guarded():
        from hdclust_gpu.cli import jobs

        jobs.run(shared, labels, **settings)


@app.command(cls=StrictCommand)
@with_shared_options
def run(
    shared: Shared,
    clusters: Count = None,
    method: Annotated[str, method_flag("run")] = "auto",
    labels: Annotated[
        str | None, main("Known classes, only to compare with.", metavar="FILE_OR_COLUMN")
    ] = None,
    labels_column: options.LabelsColumn = None,
    batch: options.Batch = None,
    batch_column: options.BatchColumn = None,
    adjust_for: options.AdjustFor = None,
    adjust_for_column: options.AdjustForColumn = None,
    embedding: options.Embedding = None,
    alpha: options.Alpha = 0.05,
    assign_noise: Annotated[
        bool, main("spc, isspc: give each noise sample its nearest cluster.", "--assign-noise")
    ] = False,
) -> None:
    """Find the clusters in a file and their features, and test them."""
    if assign_noise:
        shared = replace(shared, option=[*(shared.option or ()), "assign_noise=true"])
    named = {
        "labels": ([labels], [labels_column]),
        "batch": (batch, batch_column),
        "adjust-for": (adjust_for, adjust_for_column),
    }
    _run(shared, named, method=method, n_clusters=clusters, alpha=alpha, embedding=embedding)


@app.command(cls=StrictCommand)
@with_shared_options
def screen(
    shared: Shared,
    method: Annotated[str, method_flag("screen")] = "ks",
) -> None:
    """Rank and select features only."""
    _run(shared, {}, task="screen", method=method)


@app.command("test", cls=StrictCommand)
@with_shared_options
def audit(
    shared: Shared,
    labels: Annotated[str, main("The clusters to test.", metavar="FILE_OR_COLUMN")],
    labels_column: options.LabelsColumn = None,
    batch: options.Batch = None,
    batch_column: options.BatchColumn = None,
    adjust_for: options.AdjustFor = None,
    adjust_for_column: options.AdjustForColumn = None,
    embedding: options.Embedding = None,
    alpha: options.Alpha = 0.05,
) -> None:
    """Are these clusters real? Merge those that the data does not support."""
    named = {
        "labels": ([labels], [labels_column]),
        "batch": (batch, batch_column),
        "adjust-for": (adjust_for, adjust_for_column),
    }
    _run(shared, named, task="test", alpha=alpha, embedding=embedding)


@app.command(cls=StrictCommand)
@partial(with_shared_options, without=options.OF_A_RUN)
def predict(
    result: Annotated[Path, typer.Argument(help="The folder that a run wrote.", metavar="RESULT")],
    shared: Shared,
    labels: Annotated[
        str | None, main("Known classes, only to compare with.", metavar="FILE_OR_COLUMN")
    ] = None,
    labels_column: options.LabelsColumn = None,
    adjust_for: Annotated[
        list[str] | None,
        main("Batches to line up one by one, or 'file'. Repeatable.", metavar="FILE_OR_COLUMN"),
    ] = None,
    adjust_for_column: options.AdjustForColumn = None,
    alpha: Annotated[
        float | None, main("The level of each boundary's test. Default: the run's.", metavar="P")
    ] = None,
) -> None:
    """Label new samples by a stored result, and test its boundaries in them."""
    named = {"labels": ([labels], [labels_column]), "adjust-for": (adjust_for, adjust_for_column)}
    with guarded():
        from hdclust_gpu.cli import jobs

        jobs.predict(result, shared, named, alpha)


@app.command(cls=StrictCommand)
def demo(
    out: Annotated[
        Path | None, main("A folder for the result.", "--out", "-o", metavar="DIR")
    ] = None,
    clusters: Count = None,
    seed: options.Seed = 0,
    backend: options.Backend = "auto",
    jobs: options.Jobs = -1,
) -> None:
    """Run the main job on generated single-cell counts."""
    with guarded():
        from hdclust_gpu.cli.jobs import demo

        demo(out, clusters, seed, backend, jobs)


@app.command(cls=StrictCommand)
def doctor(
    benchmark: Annotated[
        bool,
        main("Also time whole jobs on both backends. Takes a few minutes.", "--benchmark"),
    ] = False,
) -> None:
    """Show versions and devices, why the GPU is or is not used, and a self-check."""
    from hdclust_gpu.cli.doctor import run_doctor

    raise typer.Exit(run_doctor(benchmark))
