"""The native kernels as Numba loops, one member at a time on each thread.

They solve the same ``Subproblem`` by the same method as the torch kernels, whose docstrings hold the
derivation and the symbols. Innermost loops run over scenarios, so that they vectorize.
"""


class CompileError(Exception):
    """Numba could not compile a loop, so the torch kernels must take over."""
