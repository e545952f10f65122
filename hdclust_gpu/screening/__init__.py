"""Per-feature scores, their thresholds, and the scikit-learn selectors."""
