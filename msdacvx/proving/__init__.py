"""Proofs for users: untrusted hints, and the calls that hand them to `msdacvx.proofs`."""

from msdacvx.proving.calls import Proof, UnboundednessProof, prove, prove_unbounded

__all__ = ["Proof", "UnboundednessProof", "prove", "prove_unbounded"]
