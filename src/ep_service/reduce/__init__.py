"""From survivors to one row for each source: gauge fix, Ascend, polish, sifting and significance."""
