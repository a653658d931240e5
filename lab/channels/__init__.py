"""The domains that a channels round measures, and their servers."""
