"""Means with error bars. May import `_sampling` and the folders below it."""
