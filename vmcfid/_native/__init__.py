"""The C++ kernels for stacks of convolutions, and their bindings. Imports no other folder.

`lanes.hpp` has the arithmetic, `cone.hpp` finds what a flip can reach, `passes.hpp` goes through those sites
forwards and backwards, and `kernels.cpp` has the entry points.
"""
