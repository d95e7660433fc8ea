"""LPD, ROAD and DSDA in plain cvxpy, with nothing from msdacvx. Each returns θ, or None."""

import cvxpy as cp
import numpy as np


def _solve(theta, objective, constraints=()):
    program = cp.Problem(cp.Minimize(objective), list(constraints))
    accuracy = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
    # Unlike ``solve``, these calls give no warning when the last digits are in doubt.
    data, chain, inverse = program.get_problem_data(cp.CLARABEL, solver_opts=accuracy)
    solution = chain.invert(chain.solve_via_data(program, data, solver_opts=accuracy), inverse)
    return None if "infeasible" in solution.status else solution.primal_vars[theta.id]


def lpd(sigma, delta, lam, *, objective_norm=2, constraint_norm=2):
    theta = cp.Variable(delta.shape)
    within = cp.norm((sigma @ theta - delta) / lam, constraint_norm, axis=1) <= 1
    return _solve(theta, lam * cp.sum(cp.norm(theta, objective_norm, axis=1)), [within])


def road(sigma, delta, lam):
    theta = cp.Variable(delta.shape)
    risk = cp.quad_form(theta[:, 0], cp.psd_wrap(sigma))
    return _solve(theta, risk + lam * cp.norm1(theta), [delta.T @ theta == 1])


def dsda(X, y, lam, *, intercept=True):
    theta = cp.Variable((X.shape[1], 1))
    y = np.asarray(y, float)[:, None]
    if intercept:
        X, y = X - X.mean(axis=0), y - y.mean()
    return _solve(theta, cp.sum_squares(y - X @ theta) + lam * cp.norm1(theta))
