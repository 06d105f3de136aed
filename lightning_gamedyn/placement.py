"""Operations that need care for where a tensor lies, on a GPU or in the host's memory."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_COPIES = WeakIdKeyDictionary()
_CORES_OF_A_DEVICE = 16  # which keeps a batch within a few hundred megabytes
_LARGEST_BLOCK = 31 * 2**20  # bytes. glibc takes no note of one above 32 MiB.


def placed(constant: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return ``constant.to(like)``, not to be changed. It is sent once, since each copy makes a GPU wait."""
    dtype = dtype or like.dtype
    if like.is_cpu or not constant.is_cpu or constant.requires_grad:
        return constant.to(like.device, dtype)
    copies, key = _COPIES.setdefault(constant, {}), (like.device, dtype)
    if key not in copies or not torch.equal(copies[key][0], constant):
        # Autograd refuses a tensor that was made in inference mode.
        with torch.inference_mode(False):
            copies[key] = constant.clone(), constant.to(*key)
    return copies[key][1]


def batch_size(device: torch.device, for_a_core: int) -> int:
    """Scale a size that suits a CPU's cache. Only large operations keep a GPU busy."""
    return for_a_core * (1 if device.type == "cpu" else _CORES_OF_A_DEVICE)


def running_sum(x: Tensor, dim: int) -> Tensor:
    """Return ``x.cumsum(dim)``, which torch may refuse on a GPU under ``Trainer(deterministic=True)``."""
    if x.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(dim)
    return x.cpu().cumsum(dim).to(x.device)


def keep_freed_memory() -> None:
    """Let the C library reuse large arrays, where it would give each back and then fault it in again.

    glibc keeps freed memory up to twice the size of the largest block that it has released. Elsewhere this
    does nothing. It saves about a tenth of a fit's time.
    """
    torch.empty(_LARGEST_BLOCK, dtype=torch.uint8, device="cpu")
