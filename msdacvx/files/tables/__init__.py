"""Readers that each yield a `Matrix`, and the one way from a matrix to samples and labels."""
