"""Compressions: derivatives, linear solvers and optimizers. May import every other folder."""
