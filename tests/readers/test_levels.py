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
