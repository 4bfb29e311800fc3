"""The built-in networks, their symmetries and their starts. May import `_physics`."""
