"""Coverage, false discoveries and power of mx.inference, with planted and with permuted labels.

The marginal test on noise gets all the replicates. The slower trials get a share of them.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import msdacvx as mx
from verification.studies.designs import DESIGNS, LAYOUTS, PERMUTED_ONLY, STRONG, draw, draw_layout
from verification.studies.runner import Study, command
from verification.studies.summary import with_errors

LEVEL, SHIFTED = 0.10, 10


def _discoveries(found: pd.Series, support: np.ndarray) -> dict:
    true = np.isin(found, support).sum()
    return {
        "false": len(found) - true,
        "FDR": (len(found) - true) / max(len(found), 1),
        "power": true / len(support) if len(support) else np.nan,
    }


def marginal(seed: int, design: str) -> dict:
    X, y, support, *_ = draw(np.random.default_rng(seed), design, "permuted", repeats=False)
    table = mx.inference.marginal_test(X, y, random_state=seed)
    return _discoveries(table.feature[table.q_value <= LEVEL], support)


def marginal_in_layout(seed: int, layout: str, values: str, n_true: int) -> dict:
    X, arguments = draw_layout(np.random.default_rng(seed), LAYOUTS[layout], values, n_true)
    table = mx.inference.marginal_test(X, **arguments, random_state=seed)
    result = _discoveries(table.index[table.q_value <= LEVEL], np.arange(n_true))
    if layout.removesuffix(" pairs").isdigit() and values == "normal" and n_true:
        p_values = stats.ttest_rel(X.to_numpy()[::2], X.to_numpy()[1::2]).pvalue
        result["paired t"] = np.mean(stats.false_discovery_control(p_values)[:n_true] <= LEVEL)
    return result


def stability(seed: int, design: str, labels: str) -> dict:
    X, y, support, *_ = draw(np.random.default_rng(seed), design, labels, repeats=False)
    table = mx.inference.stability_selection(X, y)
    return _discoveries(table.feature[table.selected], support)


def split(seed: int, design: str, labels: str) -> dict:
    """Real sets are drawn with replacement, which makes the intervals' target known exactly."""
    X, y, support, means, sigma = draw(np.random.default_rng(seed), design, labels, repeats=True)
    selector = mx.MSDA(height=0.4, standardize=True)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        table = mx.inference.split_test(selector, X, y, max_features=10)
    tested = table.feature.unique().astype(int)
    delta = (means[1:] - means[0]).T[tested]
    target = np.linalg.solve(sigma[np.ix_(tested, tested)], delta).ravel()
    covered = (table.lower <= target) & (target <= table.upper)
    found = table.feature[table.p_value <= 0.05].drop_duplicates()
    return {"coverage": covered.mean(), "power": _discoveries(found, support)["power"]}


def _show(study: Study, results: pd.DataFrame, value: str, title: str) -> None:
    table = with_errors(results, "design", "labels", value, ".3f")
    power = with_errors(results.query("labels == 'planted'"), "design", "labels", "power")
    counts = results.groupby("labels")["replicate"].nunique().to_dict()
    study.show(table.assign(power=power["planted"]), f"{title}; replicates: {counts}")


@command(replicates=100)
def main(study: Study) -> None:
    planted, permuted = (
        [{"design": design, "labels": labels} for design in DESIGNS]
        for labels in ("planted", "permuted")
    )

    def run(replicate, cases: list[dict], share: float) -> pd.DataFrame:
        return study.run(replicate, cases, at_most=max(2, round(share * study.replicates)))

    planted += [{"design": design, "labels": "planted"} for design in STRONG]
    layouts = [{"layout": each, "values": v} for each in LAYOUTS for v in ("normal", "counts")]
    results = run(marginal_in_layout, [case | {"n_true": 0} for case in layouts], 1)
    study.show(with_errors(results, "layout", "values", "FDR"), "marginal_test: FDR on noise")
    results = run(marginal_in_layout, [case | {"n_true": SHIFTED} for case in layouts], 0.2)
    for value in "FDR", "power":
        study.show(with_errors(results, "layout", "values", value), f"With true features: {value}")
    pairs = results.dropna(subset="paired t")
    study.show(with_errors(pairs, "layout", "values", "paired t"), "Power of the paired t-test")
    results = run(marginal, [{"design": design} for design in DESIGNS | PERMUTED_ONLY], 1)
    study.show(with_errors(results.assign(labels="permuted"), "design", "labels", "FDR"), "FDR")
    _show(study, run(split, planted + permuted, 0.5), "coverage", "split_test: coverage of 95%")
    results = run(stability, planted + permuted, 0.04)
    _show(study, results, "false", "stability_selection: false selections, with a bound of 1")


if __name__ == "__main__":
    main()
