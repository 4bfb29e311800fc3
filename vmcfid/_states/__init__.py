"""Models, states and operators. May import `_native`."""
