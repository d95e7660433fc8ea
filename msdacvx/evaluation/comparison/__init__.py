"""Classifiers side by side, on the same splits of data or the same draws from a population."""
