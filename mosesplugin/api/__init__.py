"""The public functions and classes, by subject. The package `mosesplugin` exports them.

A function converts its arguments and calls a job. It imports that job itself, so that a program
loads only the jobs that it uses.
"""

# Every job needs Numba. Importing it here, near the bottom of the call stack, saves up to 0.2 s:
# deep in a chain of imports, CPython can allocate and free a chunk of its frame stack at each call.
import mosesplugin.runtime.jit.decorators  # noqa: F401
