"""The paper's models and conditions, for any population or sample."""

from msdacvx.theory.conditions import check_c0
from msdacvx.theory.counterexamples import find_counterexample
from msdacvx.theory.covariance import Autoregressive, CompoundSymmetric
from msdacvx.theory.equivalence import check_equivalence
from msdacvx.theory.oracle import check_oracle, oracle_range
from msdacvx.theory.planning import sample_size
from msdacvx.theory.population import Population, paper_model
from msdacvx.theory.proofs import prove_c0, prove_support
from msdacvx.theory.sampling import recovery_probability
from msdacvx.theory.theorem1 import check_theorem1, constants, regularity, sample_deviation

__all__ = [
    "Autoregressive",
    "CompoundSymmetric",
    "Population",
    "check_c0",
    "check_equivalence",
    "check_oracle",
    "check_theorem1",
    "constants",
    "find_counterexample",
    "oracle_range",
    "paper_model",
    "prove_c0",
    "prove_support",
    "recovery_probability",
    "regularity",
    "sample_deviation",
    "sample_size",
]
