"""The report's figures for notebooks. Each draws on `ax`, or on a new figure, and returns it."""

from hdclust_gpu.report.plots.features import heatmap, histogram, scores
from hdclust_gpu.report.plots.samples import comparison, embedding
from hdclust_gpu.report.plots.tree import dendrogram, splits

__all__ = ["comparison", "dendrogram", "embedding", "heatmap", "histogram", "scores", "splits"]
