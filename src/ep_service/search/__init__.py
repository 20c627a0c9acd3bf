"""Base folds, the P-FFA, pruning passes, and the removal of bright sources."""
