"""The tables of the COSCI and IF-PCA papers, beside ours: python -m bench.papers."""
