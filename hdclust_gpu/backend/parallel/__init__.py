"""Spreading work over threads, a GPU or a Dask cluster, with progress and checkpoints."""
