"""Decide whether the samples of a plain table are its rows or its columns."""

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.headings import heading_kind, names_kind
from hdclust_gpu.io.names import listing, quote
from hdclust_gpu.io.options import option

_MOST_ROWS_WITHOUT_DOUBT = 500


def from_names(
    rows: np.ndarray | None, columns: np.ndarray | None, heading: str
) -> tuple[str, str] | None:
    """Return where the samples are and why, if the names settle it."""
    row_kind, column_kind = names_kind(rows), names_kind(columns)
    if row_kind != column_kind:
        side, kind, names = (
            ("row", row_kind, rows) if row_kind else ("column", column_kind, columns)
        )
        assert names is not None
        where = "rows" if (side == "row") == (kind == "samples") else "columns"
        return where, f"{side} names such as {quote(names[len(names) // 2])} are those of {kind}"
    if kind := heading_kind(heading):
        return "rows" if kind == "samples" else "columns", f"the rows are headed {quote(heading)}"
    return None


def by_shape(shape: tuple[int, int], rows: np.ndarray | None, has_header: bool) -> str:
    """Take samples to be rows, unless the table has the look of genes x samples."""
    n_rows, n_columns = shape
    if n_rows > max(_MOST_ROWS_WITHOUT_DOUBT, n_columns) and (rows is not None or not has_header):
        names = "" if rows is None else f" ({listing(rows[:3])}, ...)"
        raise InputError(
            f"It has {n_rows:,} rows{names} and {n_columns:,} columns, and nothing says which "
            f"are the samples. Use {option('samples', 'columns')} for {n_columns:,} samples x "
            f"{n_rows:,} features, as in most gene tables, or {option('samples', 'rows')} for "
            f"{n_rows:,} samples x {n_columns:,} features."
        )
    return "rows"
