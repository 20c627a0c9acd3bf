"""From a search space to regions, blocks, rule tables, thresholds and predicted cost."""
