"""The paper's Table 1: Models 1-6 with p = 800, tuned on a validation set."""

from sklearn.model_selection import GridSearchCV

import msdacvx as mx
from verification.studies.paper import COMPETITORS, PROTOCOL, beside_table_1
from verification.studies.runner import Study, command


@command(replicates=500)
def main(study: Study):
    methods = {}
    for ties, order in [("largest", 1), ("smallest", -1)]:  # A search takes the first among equals.
        methods[f"MSDA, {ties} λ"] = mx.MSDACV(tie_break=ties)
        for name, (method, heights) in COMPETITORS.items():
            methods[f"{name}, {ties} λ"] = GridSearchCV(method(), {"height": heights[::order]})
    result = study.compare(methods, **PROTOCOL, n_draws=study.replicates)
    for measure in ("error", "true", "false"):
        study.show(beside_table_1(result.records, measure), measure)


if __name__ == "__main__":
    main()
