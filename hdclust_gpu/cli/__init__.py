"""The `hdclust` command: arguments, messages and exit codes."""

from hdclust_gpu.cli.commands import app


def main() -> None:
    app(prog_name="hdclust")
