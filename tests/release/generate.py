"""Write a release's folder of saved/ with the released code. From the root of this repository:

    git worktree add --detach ../release b829b0a
    python tests/release/generate.py b829b0a ../release

Run it to add a case, never to make a failing test pass. The pickles hold objects of numpy, scipy,
pandas and scikit-learn; results.json says which versions.
"""

import json
import pickle
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np


def import_release(release, checkout):
    def git(*words):
        return subprocess.check_output(["git", "-C", checkout, *words], text=True)

    if not git("rev-parse", "HEAD").startswith(release) or git("status", "--porcelain", "msdacvx"):
        sys.exit(f"{checkout} is not a clean checkout of {release}.")
    sys.path[0] = str(checkout)
    import msdacvx

    assert Path(msdacvx.__file__).is_relative_to(checkout)
    sys.path[0] = str(Path(__file__).resolve().parents[2])  # The checkout has its own tests/.
    return msdacvx


def write_tables(folder):
    from tests.helpers import make_data

    for name, shape in {"tall": (45, 8, 3), "wide": (18, 30, 3), "two": (24, 6, 2)}.items():
        if not (file := folder / f"{name}.csv").exists():
            X, y = make_data(*shape)
            header = ["label", *(f"g{j}" for j in range(shape[1]))]
            rows = [header, *np.column_stack([np.array(list("abc"))[y], X.round(3)])]
            file.write_text("".join(",".join(row) + "\n" for row in rows))


def main(release, checkout):
    mx = import_release(release, Path(checkout).resolve())
    from tests.release import api, cases
    from tests.release.inputs import SAVED

    def save(name, value):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))

    warnings.simplefilter("ignore", mx.FloorWarning)
    (folder := SAVED / release).mkdir(parents=True, exist_ok=True)
    write_tables(SAVED)
    results = {"versions": {n: version(n) for n in ("numpy", "scipy", "pandas", "scikit-learn")}}
    for name in cases.saved_by(release, cases.CLASSIFIERS):
        data, make = cases.CLASSIFIERS[name]
        X, y = cases.DATA[data]()
        save(f"classifier_{name}", model := make().fit(X, y))
        results[f"outputs {name}"] = cases.classifier_outputs(model, X)
        results[f"fit {name}"] = cases.fit_results(model)
        if name in cases.MODEL_FILES:
            mx.save_model(model, folder / f"model_{name}.json", X, y, overwrite=True)
    for name in cases.PROBLEMS:
        problem = cases.problem(name)
        results[f"problem {name}"] = cases.problem_results(problem)
        save(f"problem_{name}", problem)  # After use, so that it holds what it caches.
    for name, (data, _) in cases.PATHS.items():
        results[f"path {name}"] = cases.path_results(path := cases.path(name))
        if name in cases.saved_by(release, cases.PICKLED_PATHS):
            save(f"path_{name}", path)
            results[f"last theta {name}"] = path[-1].theta
            if data != "moments":
                results[f"predictions {name}"] = path.predict(cases.DATA[data]()[0][:6])
    for name in cases.saved_by(release, cases.OTHERS):
        make, attributes = cases.OTHERS[name]
        save(name, value := make())
        results[name] = cases.attributes(value, attributes)
    results["bayes error"] = cases.OTHERS["population"][0]().bayes_error()
    if release != "cb4b581":
        save("classes", api.public_classes())
        save("errors", cases.errors())
        results["norms"] = cases.norm_values(norms := cases.norms())
        save("norms", norms)

    lines = (f"{json.dumps(key)}: {json.dumps(v)}" for key, v in cases.plain(results).items())
    (folder / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    lines = (f"{name}: {text}\n" for name, text in sorted(api.describe(release).items()))
    header = f"# The public interface of {release}, written by generate.py.\n"
    (folder / "api.txt").write_text(header + "".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
