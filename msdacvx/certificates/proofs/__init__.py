"""The trusted base of `prove`: checks in ball arithmetic. docs/proofs.md gives the theorems.

A ball comparison is true only if it is true for every point of both balls, so each test here is
written such that "true" is what grants the claim. Hints arrive from outside and may be anything.
"""
