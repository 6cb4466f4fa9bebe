"""Uncertainty sets: the paths of a day that a robust strategy guards against."""
