"""Small problems solved in rational arithmetic, for counterexamples."""

from itertools import product

import sympy as sp

# Proposition 1's counterexample: two samples in each class.
SAMPLES = sp.Matrix([[1, 1], [-1, -1], [4, 1], [2, 3]])
LABELS = sp.Matrix([1, 1, 2, 2])


def moments(X: sp.Matrix, y: sp.Matrix) -> tuple[sp.Matrix, sp.Matrix]:
    """The pooled covariance and the difference of means, for the labels 1 and 2."""
    classes = [X[[i for i, label in enumerate(y) if label == k], :] for k in (1, 2)]
    scatter = sum((centred(part).T * centred(part) for part in classes), sp.zeros(X.cols))
    return scatter / (X.rows - 2), (mean(classes[1]) - mean(classes[0])).T


def mean(X: sp.Matrix) -> sp.Matrix:
    return sp.ones(1, X.rows) * X / X.rows


def centred(X: sp.Matrix) -> sp.Matrix:
    return X - sp.ones(X.rows, 1) * mean(X)


def lasso(H: sp.Matrix, b: sp.Matrix, lam: sp.Expr, normal: sp.Matrix | None = None) -> sp.Matrix:
    """Minimise ½θ'Hθ − b'θ + λ‖θ‖₁, subject to normal'θ = 1 if given, by trying every sign."""
    unknowns, multiplier = sp.Matrix(sp.symbols(f"t:{len(b)}")), sp.Symbol("nu")
    gradient = b - H * unknowns + (sp.zeros(len(b), 1) if normal is None else multiplier * normal)
    constraint = multiplier if normal is None else normal.dot(unknowns) - 1
    for signs in product((1, 0, -1), repeat=len(b)):
        rows = list(zip(signs, unknowns, gradient, strict=True))
        equations = [g - lam * sign if sign else t for sign, t, g in rows]
        for point in sp.solve([*equations, constraint], [*unknowns, multiplier], dict=True):
            if all(s * t.subs(point) > 0 if s else abs(g.subs(point)) <= lam for s, t, g in rows):
                return unknowns.subs(point)
    raise ValueError("no sign pattern meets the optimality conditions")


def symmetric(name: str, size: int) -> sp.Matrix:
    return sp.Matrix(size, size, lambda i, j: sp.Symbol(f"{name}{min(i, j)}{max(i, j)}"))


def general(name: str, rows: int, columns: int = 1) -> sp.Matrix:
    return sp.Matrix(rows, columns, lambda i, j: sp.Symbol(f"{name}{i}{j}"))


def vanishes(expression: sp.Expr | sp.Matrix) -> bool:
    entries = expression if isinstance(expression, sp.MatrixBase) else [expression]
    return all(sp.cancel(entry) == 0 for entry in entries)
