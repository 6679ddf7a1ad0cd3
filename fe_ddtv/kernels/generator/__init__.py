"""Turn a Python function into machine code, by running it once on symbolic values.

Arithmetic on a `Value` emits an LLVM instruction, and so does indexing an array argument. Python's
own ``for`` and ``if`` run while the code is generated, so they unroll and specialise. `loop`,
`lanes` and `when` are the loops and branches of the generated code.

Vectors are explicit, and nothing is reordered or fused unless the code says so. A cell therefore
gets the same bits wherever it falls in a vector, and hence on any number of threads and ranks.
"""

from .control import active_lanes, lanes, leave_if, loop, repeat, when
from .kernel import Fixed, Kernel, Prepared
from .memory import Lanes, Variable, call, fetch_add, scratch
from .values import Symbolic, Value, converted, fma, shuffled

__all__ = [
    "Fixed",
    "Kernel",
    "Lanes",
    "Prepared",
    "Symbolic",
    "Value",
    "Variable",
    "active_lanes",
    "call",
    "converted",
    "fetch_add",
    "fma",
    "lanes",
    "leave_if",
    "loop",
    "repeat",
    "scratch",
    "shuffled",
    "when",
]
