"""LPD, ROAD and DSDA, each solved from its own formulation and certified."""

from msdacvx.two_class.methods import dsda, lpd, road

__all__ = ["dsda", "lpd", "road"]
