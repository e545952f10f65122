"""The three screens as plain functions of a matrix and an engine. Each returns a `Selection`."""

from hdclust_gpu.backend import Engine, Matrix, Seed
from hdclust_gpu.errors import check_number, warn
from hdclust_gpu.screening.cosci import screen_cosci
from hdclust_gpu.screening.dip import dip_pvalue, feature_dips
from hdclust_gpu.screening.ks_threshold import check_ks_rule, select_by_ks
from hdclust_gpu.screening.scores import score_ks
from hdclust_gpu.screening.selection import Selection, benjamini_hochberg, keep_all, least_selected
from hdclust_gpu.screening.spread_scores import score_spread
from hdclust_gpu.screening.ties import spreading_seed

__all__ = ["screen_cosci", "screen_dip", "screen_ks"]

_MIN_DIP_SAMPLES = 4


def screen_ks(
    matrix: Matrix, engine: Engine, threshold: str | float = "hc", *, normalize: str | None = "mean"
) -> Selection:
    """Select the features that look least normal, as IF-PCA does."""
    check_ks_rule(normalize, threshold)
    selection = select_by_ks(score_ks(matrix, engine), matrix.shape[0], normalize, threshold)
    if matrix.shape[0] == 1:
        warn("One sample cannot be screened, so all features are kept.")
        return keep_all(selection.scores, selection.pvalues)
    return selection.warn_if_empty("The KS screen", "It needs a lower threshold, or varying data.")


def screen_dip(
    matrix: Matrix,
    engine: Engine,
    fdr: float = 0.05,
    *,
    ties: str = "spread",
    random_state: Seed = None,
) -> Selection:
    """Select the features whose dip test is a discovery by Benjamini and Hochberg's rule."""
    check_number("fdr", fdr, 0, 1)
    seed, n_samples = spreading_seed(ties, random_state), matrix.shape[0]
    if seed is None:
        dips = feature_dips(matrix, engine).statistic
    else:
        dips = score_spread(matrix, engine, "dip", seed).scores
    pvalues = dip_pvalue(dips, n_samples)
    if n_samples < _MIN_DIP_SAMPLES:
        warn(
            f"The dip test needs at least {_MIN_DIP_SAMPLES} samples, but X has {n_samples}, "
            "so all features are kept."
        )
        return keep_all(dips, pvalues)
    support = benjamini_hochberg(pvalues, dips > 0, fdr)
    selection = Selection(dips, pvalues, support, least_selected(dips, support), "fdr")
    return selection.warn_if_empty("The dip screen", "Raise fdr, or try COSCI or the KS screen.")
