"""Opening a model file. It imports no estimator, so that `msdacvx predict` starts quickly."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from typing import Any, NamedTuple

import msgspec
import numpy as np

from msdacvx._utils import validation as validate
from msdacvx.model.columns import looks_logged
from msdacvx.model.fitted import FittedModel
from msdacvx.model_file.schema import ModelFile
from msdacvx.readers.source import SizeLimit, read_bytes

FORMAT, VERSION = "msdacvx-model", 4
# Models shrink at most about 20-fold when packed, and decompression bombs about 1,000-fold.
MODEL_LIMIT = SizeLimit("model file", 200 * 10**6, most_expansion=50, always_safe=4 * 10**6)
EDITED = "was edited or damaged after it was saved: its checksum does not match."


class Saved(NamedTuple):
    model: FittedModel
    file: ModelFile
    unedited: bool


class EditedFileError(ValueError):
    """A model file does not match its checksum."""


def read_saved(
    path: str | PathLike[str], *, allow_edits: bool = False, for_refit: bool = True
) -> Saved:
    """``allow_edits`` is for rechecking, which goes on to say what is wrong with such a file.

    Without ``for_refit`` the model only predicts. It lacks its moments, which load scikit-learn.
    """
    path = validate.file_path(path, "path")
    path = path / "model.json" if path.is_dir() else path
    data = read_bytes(path, MODEL_LIMIT)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise ValueError(
            f"{path.name} is not valid JSON: it is truncated, or not a model file."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path.name} is not an msdacvx model file.")
    if document.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path.name} has the format version {document.get('version')!r}, and this release "
            f"reads versions 1 to {VERSION}. Upgrade msdacvx."
        )
    unedited = document.pop("checksum", None) == checksum(document)
    edited = EditedFileError(f"{path.name} {EDITED} Use the original, or fit again.")
    if not (unedited or allow_edits):
        raise edited
    try:
        file = ModelFile.of(document)
        return Saved(file.restore(for_refit=for_refit), file, unedited)
    except (
        msgspec.ValidationError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
    ) as error:
        if not unedited:
            raise edited from None
        raise ValueError(f"{path.name} is damaged ({type(error).__name__}: {error}).") from None


def checksum(document: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def rows_look_logged(X: Any) -> np.ndarray:
    """For each sample, whether its values look like logarithms. NaN stands for a missing cell."""
    X = X if isinstance(X, np.ndarray) and X.dtype == float else validate.as_matrix(X)
    rows = X.tocsr() if validate.is_sparse(X) else np.nan_to_num(X)
    return np.array([looks_logged(rows[[i]]) for i in range(X.shape[0])])
