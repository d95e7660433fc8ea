"""A fingerprint of training data that survives saving it as another kind of file."""

import hashlib
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx.model.columns import Columns
from msdacvx.model.covariates import Covariate


def label_text(label: Any) -> str:
    """One spelling for 1, 1.0, "1" and "1.0"."""
    return str(label).removesuffix(".0")


def fingerprint(X: Any, y: Any, covariates: tuple[Covariate, ...] = (), weights: Any = None) -> str:
    """SHA-256 of the labelled samples, in any order, dense or sparse.

    Values are rounded to 24 bits first, since parsers disagree about the last few of 53. A
    sample's values are its features, then its covariates as numbers, and then any weight.
    """
    X = Columns(np.shape(X)[1], None, covariates).encode(X) if covariates else validate.as_matrix(X)
    X = X.tocsr() if validate.is_sparse(X) else X
    digests = []
    for i, label in enumerate(np.ravel(y).tolist()):
        row = X[[i]].toarray()[0] if validate.is_sparse(X) else X[i]
        row = row if weights is None else np.append(row, weights[i])
        bits = (row.astype(float) + 0.0).view(np.uint64)  # Adding 0 turns -0.0 into 0.0.
        rounded = ((bits + 2**28) >> 29).astype("<u8")
        digests.append(hashlib.sha256(rounded.tobytes() + label_text(label).encode()).digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()
