"""Any penalty plus a ridge, as `Penalty.with_ridge` makes it."""

from typing import Any, Self

from msdacvx._utils import validation as validate
from msdacvx.penalties.base import Penalty
from msdacvx.problem import Problem


class WithRidge(Penalty):
    """λΩ(θ) + ridge/2·‖θ‖², where Ω is ``penalty``. This adds to any ridge that it has already.

    The expression, the prox and the other public attributes are those of ``penalty``. They leave
    out the ridge, which λ does not multiply: solvers and certificates add it to Σ.
    """

    def __init__(self, penalty: Penalty, ridge: float) -> None:
        self.penalty = penalty
        self.ridge = ridge

    def expression(self, theta: Any) -> Any:
        return self.penalty.expression(theta)

    def adapt(self, problem: Problem) -> Penalty:
        return WithRidge(self.penalty.adapt(problem), self.ridge) if adapts(self) else self

    def check_parameters(self) -> None:
        split_ridge(self)[0].check_parameters()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        inner = self.penalty.get_params() if deep else {}
        return super().get_params() | {f"penalty__{name}": value for name, value in inner.items()}

    def set_params(self, **params: Any) -> Self:
        """The inner penalty's ``c`` is ``penalty__c``, or just ``c``, as it is with no ridge."""
        self.penalty = params.pop("penalty", self.penalty)
        self.ridge = params.pop("ridge", self.ridge)
        if inner := {name.removeprefix("penalty__"): value for name, value in params.items()}:
            self.penalty.set_params(**inner)
        return self

    def __getattr__(self, name: str) -> Any:
        # While it is being copied or unpickled, the object has no ``penalty`` yet.
        if name.startswith("_") or name == "penalty":
            raise AttributeError(name)
        return getattr(self.penalty, name)

    def __repr__(self) -> str:
        return f"{self.penalty!r}.with_ridge({self.ridge!r})"


def split_ridge(penalty: Any) -> tuple[Any, float]:
    """The penalty that `with_ridge` was called on, and the total that was added to it."""
    added = 0.0
    while isinstance(penalty, WithRidge):
        added += validate.non_negative(penalty.ridge, "ridge")
        penalty = penalty.penalty
        validate.instance(penalty, Penalty, "penalty", "an instance, such as GroupLasso()")
    return penalty, added


def add_ridge(penalty: Penalty, added: float) -> Penalty:
    """Undo `split_ridge`."""
    return WithRidge(penalty, added) if added else penalty


def adapts(penalty: Any) -> bool:
    """Whether it has an ``adapt`` of its own. An attribute that cannot be called is only data."""
    method = getattr(split_ridge(penalty)[0], "adapt", None)
    return callable(method) and getattr(method, "__func__", None) is not Penalty.adapt
