"""AnnData files. A sparse matrix stays sparse."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from msdacvx._utils import validation as validate
from msdacvx.readers.names import some
from msdacvx.readers.options import Log, Options
from msdacvx.readers.source import Refusal, damage, refuse_too_many_cells
from msdacvx.readers.table import Table, text_frame

_CHEAPER = 5  # A cell of text takes the memory of this many binary values.


def read_h5ad(path: Path, stored: Path, options: Options, log: Log) -> Table:
    """``path`` is for messages. ``stored`` is the file to open: the same, or an unpacked copy."""
    try:
        import anndata
        import h5py
    except ImportError:
        raise ValueError("Reading .h5ad needs msdacvx's h5ad extra: pip install anndata.") from None

    with (
        damage(path, "AnnData file"),
        warnings.catch_warnings(action="ignore"),  # About old versions, and repeated names.
        h5py.File(stored, "r") as file,
    ):
        if "observation" in file and "sample" in file:
            raise Refusal(f"{path.name} is a BIOM file. Convert it with: biom convert --to-tsv")
        if "obs" not in file or "var" not in file:
            raise Refusal(
                f"{path.name} is an HDF5 file but not AnnData: perhaps 10x, loom, GCTX or MATLAB. "
                "Read it with scanpy, cmapPy or h5py, and save it as h5ad or CSV."
            )
        if "encoding-type" in file.attrs:
            layer = _choose_layer(file, "X" in file, "raw/X" in file, options, log)
            key = {"X": "X", "raw": "raw/X"}.get(layer, f"layers/{layer}")
            parts = [file[name] for name in (key, "obs", "raw/var" if layer == "raw" else "var")]
            for part in parts:
                refuse_too_many_cells(path, _largest_array(part) // _CHEAPER)
            X, obs, var = map(anndata.io.read_elem, parts)
        else:  # Only anndata's reader of whole files knows the older layouts.
            refuse_too_many_cells(path, _largest_array(file) // _CHEAPER)
            whole = anndata.read_h5ad(stored)
            layer = _choose_layer(file, whole.X is not None, whole.raw is not None, options, log)
            holder = whole.raw if layer == "raw" else whole
            X = holder.X if layer in ("X", "raw") else whole.layers[layer]
            obs, var = whole.obs, holder.var
        if X.shape != (len(obs), len(var)):
            raise Refusal(
                f"{path.name} is damaged: obs and var have {len(obs):,} and {len(var):,} rows, but "
                f"its {layer} has the shape {X.shape}."
            )
        if sparse.issparse(X):
            X.check_format(full_check=True)
        samples, features = _as_text(obs), _as_text(var)
    if not (sparse.issparse(X) and np.isfinite((X := sparse.csr_array(X)).data).all()):
        refuse_too_many_cells(path, X.shape[0] * X.shape[1] // _CHEAPER)
        X = X.toarray() if sparse.issparse(X) else X
        X = np.array(validate.as_matrix(X) if X.size else X, dtype=float)
        X[np.isinf(X)] = np.nan
    return Table(X, samples, features, genes_in="columns", kind="column in obs", decimal=".")


def _choose_layer(file: Any, has_x: bool, has_raw: bool, options: Options, log: Log) -> str:
    layers = ["X"] * has_x + list(file.get("layers", ())) + ["raw"] * has_raw
    default = layers[0] if len(layers) == 1 else "X"
    layer = log.use(options, "layer") or options.known.flag("layer") or default
    if layer not in layers:
        raise Refusal(f"The file has no {layer!r}. Choose with --layer: {some(layers, 20)}.")
    others = [name for name in layers if name != layer]
    rest = f" --layer could choose {some(others)}." if others else ""
    log.notes.append(f"An AnnData file: the values are its {layer!r}.{rest}")
    return layer


def _largest_array(node: Any) -> int:
    sizes = [0]
    if hasattr(node, "visititems"):
        node.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
    return max(*sizes, getattr(node, "size", 0) or 0)


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    cells = frame.astype(object).where(frame.notna(), "")
    columns = [("", frame.index), *cells.items()]
    return text_frame([(str(title), list(map(str, column))) for title, column in columns])
