"""Models, states and operators. Imports no other folder."""
