"""Users' values as messages quote them. It imports neither torch nor NumPy, so a refusal need not wait."""

import reprlib
from typing import Any

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 60
_SHORT.maxlist = _SHORT.maxtuple = 8
_SHORT.maxlevel = 3
_LONGEST_SHOWN = 200


def shown(value: Any) -> str:
    """Return the value as an error message quotes it: short, whatever its size."""
    text = _SHORT.repr(unwrapped(value))
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def unwrapped(value: Any) -> Any:
    """Return arrays, tensors and their scalars as lists and Python numbers, and the rest as it is."""
    if not hasattr(value, "__array__") or isinstance(value, type):
        return value
    return (value if hasattr(value, "tolist") else value.__array__()).tolist()
