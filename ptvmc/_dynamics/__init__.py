"""Time steps, measurements and the checks of a run. May import `_networks` and `_physics`."""
