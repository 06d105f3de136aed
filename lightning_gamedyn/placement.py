"""A game's constants, sent to a device once. Each copy from the host makes a GPU wait."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_COPIES = WeakIdKeyDictionary()


def placed(constant: Tensor, like: Tensor) -> Tensor:
    """Return ``constant.to(like)``, which the caller must not change."""
    if like.is_cpu or not constant.is_cpu or constant.requires_grad:
        return constant.to(like)
    copies, key = _COPIES.setdefault(constant, {}), (like.device, like.dtype)
    if key not in copies or not torch.equal(copies[key][0], constant):
        # Autograd refuses a tensor that was made in inference mode.
        with torch.inference_mode(False):
            copies[key] = constant.clone(), constant.to(like)
    return copies[key][1]
