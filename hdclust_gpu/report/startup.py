"""Importing Matplotlib for the page, whatever the state of the user's home and environment."""

import contextlib
import logging
import os
import sys


def import_matplotlib() -> None:
    """Import Matplotlib without a word on the terminal, and leave it as the user's import would.

    With a read-only home it falls back on a temporary folder, and says so at length. It also
    refuses to load if MPLBACKEND names a backend that is not installed, as happens when a
    notebook starts the command in another environment. The page needs no backend.
    """
    logger = logging.getLogger("matplotlib")
    level = logger.level
    backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    logger.setLevel(logging.ERROR)
    try:
        import matplotlib.font_manager

        if backend:
            with contextlib.suppress(ValueError):
                matplotlib.rcParams["backend"] = backend
    finally:
        logger.setLevel(level)
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
