"""Markov chains, and sums over connected configurations. May import the folders below it."""
