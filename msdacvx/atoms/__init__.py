"""A penalty as a sum of known convex functions, the atoms, of linear maps of θ.

That form has a dual point for each term, so it can be solved and certified with no conic solver.
`reading` finds it in a cvxpy expression, as Epsilon (Wytock, Wang and Kolter, 2015) and ProxImaL
(Heide et al., 2016) do. `catalogue` has the atoms, `sums` the form itself, and `subgradients`
shares out a gradient among its terms.
"""
