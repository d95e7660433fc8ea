"""An honest model always passes `check_model`, and one with any entry edited does not."""

import copy
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import null_space

import msdacvx as mx
from msdacvx.model_file import document as model_file
from msdacvx.model_file.opening import checksum
from tests.helpers import make_data


def recheck(document, X, y, **options):
    document = {key: value for key, value in document.items() if key != "checksum"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        path.write_text(json.dumps(document | {"checksum": checksum(document)}))
        return mx.check_model(path, X, y, **options)


def saved(model, X, y):
    return json.loads(model_file.model_text(model.fit(X, y), X, y))


def edited(document, route, change):
    document = parent = copy.deepcopy(document)
    for key in route[:-1]:
        parent = parent[key]
    parent[route[-1]] = change(parent[route[-1]])
    return document


@given(
    st.integers(0, 2**32),
    st.integers(2, 6),
    st.sampled_from([1, 2, 8, 60]),
    st.sampled_from(["plain", "offset", "units", "counts", "twins", "flat", "sparse"]),
    st.sampled_from([None, mx.GroupElasticNet(0.1), mx.SparseGroupLasso(0.9), mx.GroupLinf()]),
    st.fixed_dictionaries(
        {
            "standardize": st.booleans(),
            "screen": st.sampled_from([None, 3]),
            "contrast": st.sampled_from(["reference", "symmetric"]),
        }
    ),
    st.sampled_from([1, 0.999999, 0.95, 0.6, 0.2]),
)
def test_an_honest_model_passes_in_any_order(seed, K, p, kind, penalty, options, ratio):
    generator = np.random.default_rng(seed)
    X, y = make_data(31, p, K, generator)
    X = {
        "offset": X + 1e10,
        "units": X * 10 ** generator.uniform(-6, 6, p),
        "counts": (X > 0.5) * 1.0,
        "twins": np.hstack([X, X]),
        "flat": np.column_stack([X, 3.0 * (y == 1)]),
        "sparse": X * (X > 0),
    }.get(kind, X)
    model = mx.MSDA(penalty=penalty, **options)
    model.lam = ratio * mx.lambda_max(model.training_problem(X, y), penalty)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            document = saved(model, sparse.csr_array(X) if kind == "sparse" else X, y)
        except mx.UnboundedError:
            assume(False)
    assume(model.solution_.certificate.ok)
    order = generator.permutation(len(y))
    assert recheck(document, X[order], y[order]).faults == ()


def test_a_model_at_lambda_max_passes_in_any_order(tall):
    (X, y), penalty = tall, mx.GroupElasticNet(0.1)
    document = saved(mx.MSDA(mx.lambda_max(mx.Problem.from_data(X, y)), penalty), X, y)
    for seed in range(10):
        order = np.random.default_rng(seed).permutation(len(y))
        assert recheck(document, X[order], y[order])
    assert not recheck(edited(document, ["lam"], lambda lam: lam * (1 - 1e-5)), X, y)


def test_a_feature_that_is_constant_within_the_classes_and_has_just_entered():
    """Its direction has almost no variance to be scaled by, so rounding is much magnified."""
    y, penalty = np.arange(15) % 3, mx.GroupLinf().with_ridge(0.1)
    for seed in range(30):
        generator = np.random.default_rng(seed)
        X = np.column_stack([2.0 * (y == 2) + generator.normal(size=15), 0.3 * (y > 0)])
        X[:, 0] -= (y == 1) * (X[y == 1, 0].mean() - X[y == 0, 0].mean())
        document = saved(mx.MSDA(0.6 * (1 - 10 ** generator.uniform(-10, -8)), penalty), X, y)
        order = generator.permutation(len(y))
        assert recheck(document, X[order], y[order]).faults == ()
        for factors in ([1.001, 1], [1, 1.001]):
            longer = (np.array(document["rule"]["directions"]) * factors).tolist()
            forged = document | {"rule": document["rule"] | {"directions": longer}}
            assert "directions" in recheck(forged, X, y).faults[0]


def test_tied_eigenvalues_allow_any_orthogonal_directions():
    angles = 2 * np.pi * np.arange(3) / 3
    corners, y = np.column_stack([np.cos(angles), np.sin(angles)]), np.arange(12) // 4
    X = 3 * corners[y] + np.tile([[1, 0], [-1, 0], [0, 1], [0, -1]], (3, 1))
    document = saved(mx.MSDA(0.5, contrast="symmetric"), X, y)
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(12)
        assert recheck(document, X[order], y[order])
    twice = edited(document, ["rule", "directions"], lambda rows: [[a, a] for a, _ in rows])
    assert not recheck(twice, X, y)


@pytest.mark.parametrize("part", ["slopes", "directions"])
def test_an_edit_that_the_training_rows_cannot_see_is_refused(wide, part):
    X, y = wide
    document = saved(mx.MSDA(0.05, mx.GroupElasticNet(1)), X, y)
    rule = document["rule"]
    unseen = null_space(X[:, rule["features"]] - rule["centre"])[:, 0]
    assert recheck(document, X, y)
    rule[part] = np.array(rule[part])
    rule[part][:, 0] += 1e-4 * unseen
    rule[part] = rule[part].tolist()
    assert part in recheck(document, X, y).faults[0]


@pytest.mark.parametrize("standardize", [False, True])
def test_every_entry_is_checked_whatever_its_columns_units(standardize):
    X, y = make_data(40, 4, 3)
    units = 10.0 ** np.array([-6, -3, 0, 4])
    X, weights = X * units, None if standardize else units
    document = saved(mx.MSDA(0.01, mx.GroupLasso(weights), standardize=standardize), X, y)
    assert recheck(document, X, y) and len(document["rule"]["features"]) == 4
    routes = [
        ["rule", part, *index]
        for part in ("centre", "slopes", "intercepts", "directions")
        for index in np.ndindex(np.shape(document["rule"][part]))
    ]
    routes += [["preprocessing", "scale", j] for j in range(4 * standardize)]
    for route in [*routes, ["priors", 0]]:
        assert not recheck(edited(document, route, lambda value: value * 1.0001), X, y), route


@pytest.mark.parametrize(
    "route, change",
    [
        (["counts", 0], lambda value: value + 1),
        (["classes", 2], lambda value: value + ".0"),
        (["feature_names", 0], lambda value: "other"),
        (["priors"], lambda value: [2 * prior for prior in value]),
        (["preprocessing", "screen"], lambda value: value + 1),
        (["preprocessing", "scale"], lambda value: None),
        (["preprocessing", "scale"], lambda value: [1.0] * len(value)),
        (["rule", "directions"], lambda rows: [[-a, b] for a, b in rows]),
        (["rule", "directions"], lambda rows: [[b, a] for a, b in rows]),
        (["rule", "directions"], lambda rows: [[a, 0] for a, b in rows]),
        (["rule", "slopes"], lambda rows: (np.array(rows) + 0.01).tolist()),
        (["certificate", "ok"], lambda value: False),
        (["certificate", "claim"], lambda value: "stationary"),
        (["certificate", "gap"], lambda value: 0.0),
        (["certificate", "relative_gap"], lambda value: 0.0),
        (["certificate", "kkt_residual"], lambda value: 0.0),
        (["certificate", "tol"], lambda value: 1e-14),
    ],
)
def test_the_other_keys_are_checked(wide, route, change):
    X, y = pd.DataFrame(wide[0]).add_prefix("g"), np.array(["a", "b", "c"])[wide[1]]
    document = saved(mx.MSDA(1, screen=10), X, y)
    assert recheck(document, X, y) and not recheck(edited(document, route, change), X, y)


def test_a_claim_or_a_penalty_cannot_be_swapped(tall):
    document = saved(mx.MSDA(0.5, mx.GroupSCAD()), *tall)
    assert recheck(document, *tall, penalty=mx.GroupSCAD())
    assert not recheck(document, *tall, penalty=mx.GroupLasso())
    assert not recheck(edited(document, ["certificate", "claim"], lambda _: "optimal"), *tall)
