"""Choose the cases for a penalty or a method, at one λ or on paths."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx.penalties import Penalty
from msdacvx.testing.case import Case
from msdacvx.testing.catalogue import originals
from msdacvx.testing.methods import method_cases
from msdacvx.testing.path_cases import PATH_TAGS, group_lasso_paths, method_paths, penalty_paths
from msdacvx.testing.penalty_cases import penalty_cases

METHODS = ("msda", "lpd", "road", "dsda")


def cases(
    *,
    skip: Iterable[str] = (),
    penalty: Penalty | None = None,
    method: str = "msda",
    support: bool = False,
    path: bool = False,
) -> list[Case]:
    """Make the cases, whose answers are known by construction or certified.

    Parameters
    ----------
    skip : iterable of str, optional
        Leave out the cases that have any of these tags.
    penalty : Penalty, optional
        Any convex penalty, in place of the group lasso.
    method : {"msda", "lpd", "road", "dsda"}, default "msda"
        The problem to solve. Only MSDA takes a penalty.
    support : bool, default False
        Also require that exactly the right rows of θ are zero.
    path : bool, default False
        Make the cases of `check_path_solver`.

    Returns
    -------
    list of Case
        The same ones on every call, in arrays of their own.

    Raises
    ------
    ValueError
        If a tag or the method is unknown, or the penalty is not convex or fits no case.

    Examples
    --------
    >>> import msdacvx as mx
    >>> {case.delta.shape[1] for case in mx.testing.cases(skip=["multiclass"])}
    {1}
    """
    validate.one_of(method, "method", METHODS)
    if method != "msda":
        if penalty is not None:
            raise ValueError(f"Only MSDA takes a penalty, and the method is {method!r}.")
        suite = method_paths(method) if path else method_cases(method)
    elif penalty is not None:
        suite = penalty_paths(penalty) if path else penalty_cases(penalty)
    else:
        suite = group_lasso_paths() if path else originals()
    skipped = known_tags(skip, suite)
    chosen = [case for case in suite if not case.tags & skipped]
    return [replace(copy_of(case), support=bool(support)) for case in chosen]


def copy_of(case: Case) -> Case:
    """Copy a case. Unlike `copy.deepcopy`, this puts every array in C order."""
    arrays: dict[str, Any] = {
        name: value.copy() for name, value in vars(case).items() if isinstance(value, np.ndarray)
    }
    return replace(case, penalty=copy.deepcopy(case.penalty), **arrays)


def known_tags(tags: Iterable[str], suite: Iterable[Case]) -> frozenset[str]:
    """Check the tags to skip. One list of them serves for every penalty, and for paths."""
    given = frozenset([tags] if isinstance(tags, str) else tags)
    known = PATH_TAGS.union({"from_prox"}, *(case.tags for case in (*originals(), *suite)))
    if unknown := given - known:
        raise ValueError(
            f"No case has the tag {sorted(map(str, unknown))[0]!r}. "
            f"The tags are {', '.join(sorted(known))}."
        )
    return given
