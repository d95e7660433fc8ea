"""Simulation studies: ``python -m verification.studies.NAME``."""
