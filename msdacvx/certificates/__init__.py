"""Checks of answers. Nothing here imports a solver or trusts what one kept."""
