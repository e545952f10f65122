"""The `hdclust` command: arguments, messages and exit codes."""

import gc

from hdclust_gpu.cli.commands import app


def main() -> None:
    # Importing the libraries makes many objects that never die. Collecting among them,
    # on the way up and again at exit, would take a tenth of a small run.
    gc.set_threshold(50_000)
    try:
        app(prog_name="hdclust")
    finally:
        gc.freeze()
