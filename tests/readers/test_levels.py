"""Which cells are levels, which are numbers, and which are missing."""

import numpy as np
import pandas as pd
import pytest

from tests.readers import layouts
from tests.readers.test_layouts import read

X = pd.DataFrame(np.arange(24.0).reshape(12, 2) / 7, columns=["g", "h"]).add_prefix("S", axis=0)
Y = ["a", "b"] * 6


@pytest.mark.parametrize(
    ("cells", "label", "classes"),
    [
        (["line: Cre; R26:Tom", "line: Cre; R26:DTA"], "line", ["Cre; R26:Tom", "Cre; R26:DTA"]),
        (["smoker, ever: yes", "smoker, ever: no"], "smoker, ever", ["yes", "no"]),
        (["sex: F; age: 5", "sex: M"], "sex", ["F; age: 5", "M"]),
        (["sex: F; age: 5", "sex: M"], "sex:first", ["F", "M"]),
        (["note: x; kind: y", "note: z"], "kind", ["a", "b"]),
    ],
)
def test_a_characteristic_is_split_at_its_first_colon(cells, label, classes):
    series = layouts.series_matrix(X, Y, ("characteristics_ch1", cells * 6))
    assert read(*series, label).y.tolist() == classes * 6


def test_genotypes_in_arff_are_features():
    kinds = {"snp": "{0,1,2}", "site": "{1,2,3}", "g": "real", "kind": "{0,1,2}"}
    head = "".join(f"@attribute {name} {kind}\n" for name, kind in kinds.items())
    data = read(f"@relation r\n{head}@data\n2,1,.5,0\n0,3,.7,1\n1,2,.1,2\n".encode(), None)
    assert data.X.to_dict("list") == {"snp": [2, 0, 1], "g": [0.5, 0.7, 0.1]}
    assert data.y.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("word", "unit"), [("None", ""), ("[Unknown]", ""), ("?", " years")])
def test_a_word_among_ages_is_a_missing_value(word, unit):
    table = layouts.csv(X.assign(age=[word, *(f"{age}{unit}" for age in range(40, 51))]), Y)
    with pytest.raises(ValueError, match="no value of the covariate 'age'.*drop-samples"):
        read(*table, covariates=["age"])
    data = read(*table, covariates=["age"], missing="drop-samples")
    assert data.X["age"].tolist() == list(range(40, 51)) and data.y.tolist() == Y[1:]


def test_none_among_a_few_doses_is_a_level():
    doses = ["None", "5", "10"] * 4
    data = read(*layouts.csv(X.assign(dose=doses), Y), covariates=["dose"], missing="drop-samples")
    assert data.X["dose"].tolist() == doses


def test_a_level_for_nearly_every_sample_is_refused():
    dates = [f"2021-03-{day}" for day in [10, *range(10, 21)]]
    with pytest.raises(ValueError, match="Nearly every sample has its own level.*11 for 12"):
        read(*layouts.csv(X.assign(day=dates), Y), adjust_for=["day"])
    assert read(*layouts.csv(X.assign(day=dates[1:7] * 2), Y), adjust_for=["day"]).X.shape[1] == 3
