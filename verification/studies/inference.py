"""Coverage, false discoveries and power of mx.inference, with planted and with permuted labels.

Permuted labels get all the replicates of double selection. The slower trials get a share of them.
"""

import warnings

import numpy as np
import pandas as pd

import msdacvx as mx
from verification.studies.designs import DESIGNS, PERMUTED_ONLY, draw
from verification.studies.runner import Study, command
from verification.studies.summary import with_errors

LEVEL = 0.10


def _discoveries(found: pd.Series, support: np.ndarray) -> dict:
    true = np.isin(found, support).sum()
    return {
        "false": len(found) - true,
        "FDR": (len(found) - true) / max(len(found), 1),
        "power": true / len(support) if len(support) else np.nan,
    }


def double(seed: int, design: str, labels: str, normal_scores: bool = True) -> dict:
    X, y, support, *_ = draw(np.random.default_rng(seed), design, labels, repeats=False)
    table = mx.inference.double_selection(X, y, normal_scores=normal_scores)
    return _discoveries(table.feature[table.q_value <= LEVEL], support)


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


@command(replicates=200)
def main(study: Study) -> None:
    planted, permuted = (
        [{"design": design, "labels": labels} for design in DESIGNS]
        for labels in ("planted", "permuted")
    )

    def run(replicate, cases: list[dict], share: float) -> pd.DataFrame:
        return study.run(replicate, cases, at_most=max(2, round(share * study.replicates)))

    results = pd.concat([run(double, planted, 0.4), run(double, permuted, 1)])
    _show(study, results, "FDR", f"double_selection: false discovery rate at {LEVEL}")
    counts = [{"design": design, "labels": "permuted"} for design in PERMUTED_ONLY]
    study.show(with_errors(run(double, counts, 1), "design", "labels", "FDR", ".3f"))
    unscored = {"normal_scores": False}
    raw = run(double, [case | unscored for case in permuted[-3:] + counts], 1)
    study.show(with_errors(raw, "design", "labels", "FDR", ".3f"), "FDR without normal scores")
    raw = run(double, [{"design": "Model 6", "labels": "planted"} | unscored], 0.4)
    study.show(with_errors(raw, "design", "labels", "power"), "Power without normal scores")
    _show(study, run(split, planted + permuted, 0.25), "coverage", "split_test: coverage of 95%")
    results = run(stability, planted + permuted, 0.02)
    _show(study, results, "false", "stability_selection: false selections, with a bound of 1")


if __name__ == "__main__":
    main()
