"""Solvers for LPD, ROAD and DSDA."""
