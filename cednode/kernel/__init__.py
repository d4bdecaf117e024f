"""Optional compiled loops. They give the very bits of the NumPy code that calls them.

`compiled` is None if there was no compiler at installation, or if CEDNODE_KERNEL is "numpy".
"""

import os
from contextlib import suppress
from importlib import import_module
from typing import Any

compiled: Any = None
if os.environ.get("CEDNODE_KERNEL") != "numpy":
    with suppress(ImportError):
        compiled = import_module("cednode.kernel.loops")
