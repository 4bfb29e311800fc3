"""Lattices, Hamiltonians, gates and the factors of a time step. Imports no other folder."""
