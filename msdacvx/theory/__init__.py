"""The paper's models and conditions, for any population or sample."""

from msdacvx.theory.conditions import check_c0
from msdacvx.theory.covariance import Autoregressive, CompoundSymmetric
from msdacvx.theory.equivalence import check_equivalence
from msdacvx.theory.models import paper_model
from msdacvx.theory.oracle import check_oracle
from msdacvx.theory.population import Population

__all__ = [
    "Autoregressive",
    "CompoundSymmetric",
    "Population",
    "check_c0",
    "check_equivalence",
    "check_oracle",
    "paper_model",
]
