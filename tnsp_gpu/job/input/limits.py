"""The bounds on a job, far above real use. docs/clusters.md lists them.

They turn a slip of the finger into a message, before anything of that size is built. Whether a job
within them fits the machine is for its plan to say.
"""

from tnsp_gpu.physics.operators import MAX_SPIN

MAX_BYTES = 1_000_000
MAX_WORDS = 100_000
"""Keys, values and opening brackets. The parser's time and memory follow these, not the bytes."""
MAX_NESTING = 8
MAX_ENTRIES = 10_000
"""Of any list, that of the steps included."""
MAX_SITES = 100_000

MAX_VALUES = {
    "bond_dim": 100_000,
    "chi": 100_000,
    "sweeps": 100_000_000,
    "samples": 1_000_000_000,
    "spin": MAX_SPIN,
}
"""By key, in whichever table it stands."""
