"""Algorithms that give unchecked solutions, and the driver that has each of them certified.

`base` says what a solver is. `path` takes a request through presolve, a solver and the checker to
a `Path`; its driver lists the solvers in ``SOLVERS``. `floor` finds λ_max and the floor.

The solvers of MSDA:

- `descent`: coordinate descent, for any prox of one row. It is the default.
- `newton`: Newton's method where descent stalls, for the elastic net and gene sets, and for any
  expression that can be read as a sum of atoms.
- `fista`: for a prox of all of θ, and for very large supports.
- `reweighting`: concave penalties, as a sequence of convex ones.
- `clarabel`: the reference, which needs only the penalty's cvxpy expression.

They share `extrapolation` and the constants in `settings`. Other problems have `homotopy` (the
knots), `lpd`, `least_squares` (ROAD and DSDA) and `proof_hints` (guesses for `prove`).
"""
