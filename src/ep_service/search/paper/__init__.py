"""The search as Kumar & Zackay (2026) run it: the P-FFA, whole or partial, and scores on profiles."""
