"""The paper's Table 1: Models 1-6 with p = 800, tuned on a validation set."""

from sklearn.model_selection import GridSearchCV

import msdacvx as mx
from verification.studies.paper import COMPETITORS, PROTOCOL, beside_table_1
from verification.studies.runner import Study, command


@command(replicates=500)
def main(study: Study):
    methods = {f"MSDA, {ties} λ": mx.MSDACV(tie_break=ties) for ties in ("largest", "smallest")}
    for name, (method, heights) in COMPETITORS.items():  # A search takes the first among equals.
        methods[name] = GridSearchCV(method(), {"height": heights})
    result = study.compare(methods, **PROTOCOL, n_draws=study.replicates)
    for measure in ("error", "true", "false"):
        study.show(beside_table_1(result.records, measure), measure)


if __name__ == "__main__":
    main()
