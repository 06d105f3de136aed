"""A second device on a machine that has only a CPU.

Its tensors hold real numbers, say that they are on ``meta``, and refuse what a CUDA tensor refuses.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
_GENERATOR, _NEW_PARAMETER = torch.Generator, torch.nn.Parameter.__new__
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__"}
# The host must learn the size of the result.
_SIZED_BY_VALUES = {"nonzero", "unique", "masked_select"}
_NONDETERMINISTIC = {"median", "nanmedian", "kthvalue", "histc", "bincount", "put_", "cumsum"}
_TO_NUMPY = {"numpy", "__array__"}
_INDEXING = {"__getitem__", "__setitem__"}
# A GPU tensor takes CPU indices, and copies from anywhere.
_MAY_MIX = {"__getitem__", "copy_", "new_tensor", "_has_compatible_shallow_copy_type"}


def _is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value in ("cpu", "meta"))


def _is_far(value):
    return getattr(value, "far", False)


def _marked(value):
    if isinstance(value, torch.Tensor):
        value.far = True
    return value


def _parameter(cls, data=None, requires_grad=True):
    parameter = _NEW_PARAMETER(cls, data, requires_grad)
    return _marked(parameter) if _is_far(data) else parameter


class _Generator(torch.Generator):
    """Draws the CPU's numbers, wherever it says that it is."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.far = str(device) == str(DEVICE)

    @property
    def device(self):
        return DEVICE if self.far else torch.device("cpu")


class PretendDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.host_reads = self.longest_read = self.numbers_sent = 0
        self.nondeterministic = set()

    def __enter__(self):
        torch.Generator, torch.nn.Parameter.__new__ = _Generator, _parameter
        return super().__enter__()

    def __exit__(self, *error):
        torch.Generator, torch.nn.Parameter.__new__ = _GENERATOR, _NEW_PARAMETER
        return super().__exit__(*error)

    def run(self, func, args, kwargs, on_device):
        return func(*args, **kwargs)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "_parse_to":  # by which Module.to reads its arguments
            return func(*args, **kwargs)
        leaves = tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        far = any(map(_is_far, tensors))
        if name == "__get__" and far and func.__self__.__name__ in ("device", "is_cpu"):
            return DEVICE if func.__self__.__name__ == "device" else False
        if name == "__set__" and func.__self__.__name__ == "data":
            args[0].far = _is_far(args[1])
            return func(*args)
        if name in _TO_NUMPY and far:
            raise TypeError("NumPy cannot read a tensor that is not on the CPU")
        if name in _INDEXING and not _is_far(args[0]) and any(map(_is_far, tree_leaves(args[1]))):
            raise RuntimeError("a CPU tensor is indexed by one on another device")
        # With deterministic=True, these raise on CUDA.
        if far and name in _NONDETERMINISTIC:
            self.nondeterministic.add(name)
        masked = name in _INDEXING and any(
            _is_far(index) and index.dtype == torch.bool for index in tree_leaves(args[1])
        )
        self.host_reads += masked or far and name in _READS | _SIZED_BY_VALUES
        asked = [torch.device(leaf) == DEVICE for leaf in leaves if _is_device(leaf)]
        if name in ("to", "cpu"):
            far = asked[0] if asked else name == "to" and _is_far(tensors[-1])
            if _is_far(tensors[0]) and not far:
                self.host_reads += 1
                self.longest_read = max(self.longest_read, 1, *tensors[0].shape)
            self.numbers_sent += tensors[0].numel() * (far and not _is_far(tensors[0]))
        elif asked:
            far = asked[0]
        elif far and name not in _MAY_MIX and any(not _is_far(t) and t.ndim for t in tensors):
            raise RuntimeError(f"{name} mixes tensors on two devices")
        if kwargs.get("generator") and _is_far(kwargs["generator"]) != far:
            raise RuntimeError(f"{name} has a generator of another device")
        args, kwargs = tree_map(lambda leaf: "cpu" if _is_device(leaf) else leaf, (args, kwargs))
        result = self.run(func, args, kwargs, far and name != "to")
        if name in ("to", "cpu") and result is tensors[0] and far != _is_far(result):
            result = result.clone()
        if far and name != "copy_":
            for leaf in tree_leaves(result):
                _marked(leaf)
        return result
