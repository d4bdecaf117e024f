"""Optional compiled loops. They give the very bits of the NumPy code that calls them.

`compiled` is None if there was no compiler at installation, or if CEDNODE_KERNEL is "numpy".
A function returns None for what it leaves to NumPy, which includes every error in a value.
"""

import os
from contextlib import suppress
from importlib import import_module
from typing import Any

# Raise it when a function changes: a checkout may still hold the build of an earlier one.
_VERSION = 10

compiled: Any = None
if os.environ.get("CEDNODE_KERNEL") != "numpy":
    with suppress(ImportError):
        compiled = import_module("cednode.kernel.loops")
if getattr(compiled, "VERSION", None) != _VERSION:
    compiled = None
