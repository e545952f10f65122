"""The commands. Each imports the library only when it runs."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from hdclust_gpu import __version__
from hdclust_gpu.cli import options
from hdclust_gpu.cli.console import guarded
from hdclust_gpu.cli.options import Shared, main, with_shared_options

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


def _run(shared: Shared, labels: dict[str, str | None], **settings: Any) -> None:
    with guarded():
        from hdclust_gpu.cli import jobs

        jobs.run(shared, labels, **settings)


@app.command()
@with_shared_options
def run(
    shared: Shared,
    clusters: Count = None,
    method: Annotated[
        str, main("auto, rotation, ifpca, cosci, scamp, spc, isspc or shc.", metavar="NAME")
    ] = "auto",
    labels: Annotated[
        str | None, main("Known classes, only to compare with.", metavar="FILE_OR_COLUMN")
    ] = None,
    labels_column: options.LabelsColumn = None,
    batch: options.Batch = None,
    batch_column: options.BatchColumn = None,
    alpha: options.Alpha = 0.05,
    assign_noise: Annotated[
        bool, main("spc, isspc: give each noise sample its nearest cluster.", "--assign-noise")
    ] = False,
) -> None:
    """Find the clusters in a file and their features, and test them."""
    if assign_noise:
        shared = replace(shared, option=[*(shared.option or ()), "assign_noise=true"])
    known = {"labels": labels, "labels_column": labels_column}
    known |= {"batch": batch, "batch_column": batch_column}
    _run(shared, known, method=method, n_clusters=clusters, alpha=alpha)


@app.command()
@with_shared_options
def screen(
    shared: Shared,
    method: Annotated[str, main("The score: ks, cosci or dip.", metavar="NAME")] = "ks",
) -> None:
    """Rank and select features only."""
    _run(shared, {}, task="screen", method=method)


@app.command("test")
@with_shared_options
def audit(
    shared: Shared,
    labels: Annotated[str, main("The clusters to test.", metavar="FILE_OR_COLUMN")],
    labels_column: options.LabelsColumn = None,
    batch: options.Batch = None,
    batch_column: options.BatchColumn = None,
    alpha: options.Alpha = 0.05,
) -> None:
    """Are these clusters real? Merge those that the data does not support."""
    given = {"labels": labels, "labels_column": labels_column}
    given |= {"batch": batch, "batch_column": batch_column}
    _run(shared, given, task="test", method="audit", alpha=alpha)


@app.command()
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


@app.command()
def doctor() -> None:
    """Show versions and devices, why the GPU is or is not used, and a self-check."""
    from hdclust_gpu.cli.doctor import run_doctor

    raise typer.Exit(run_doctor())
