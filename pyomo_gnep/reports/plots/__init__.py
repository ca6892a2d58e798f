"""Plots of a result, with matplotlib from the extra `plot`. Each returns its figure."""
