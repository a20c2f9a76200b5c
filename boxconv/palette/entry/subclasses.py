"""Subclasses of `Tensor` that only carry metadata, as MONAI's and torchvision's do.

A map made from one remembers a small example of it, its kind, and takes on the example's class and
metadata when it is expanded.
"""

import weakref
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import internals

_CHECKED_OPERATIONS: list[Callable[[Tensor, Tensor], Tensor]] = [
    lambda x, ones: F.conv2d(x, ones[:1]),
    lambda x, ones: F.conv_transpose2d(x, ones[:1].transpose(0, 1)),
    lambda x, ones: F.batch_norm(x, ones[0, :, 0, 0], ones[0, :, 0, 0]),
    lambda x, ones: F.group_norm(x, 1),
    lambda x, ones: F.interpolate(F.pad(x, (1, 1, 1, 1)), scale_factor=2),
    lambda x, ones: F.avg_pool2d(F.max_pool2d(x, 1), 1),
    lambda x, ones: torch.cat([x + x, x - ones, x * x, x / 2], 1),
    lambda x, ones: F.relu(x) + x.relu() + F.leaky_relu(x) + F.silu(x) + x.sigmoid() + x.tanh(),
]
_verdicts: weakref.WeakKeyDictionary[type, bool] = weakref.WeakKeyDictionary()


def _like(values: Tensor, example: Tensor) -> Tensor:
    tensor = Tensor.as_subclass(values, type(example))
    vars(tensor).update(vars(example))
    return tensor


def _leaves_values_alone(example: Tensor) -> bool:
    shape = *example.shape[:2], 2, 2
    ones = torch.ones(shape, dtype=torch.float64, device="cpu")
    values = (ones.flatten().cumsum(0) * 2.7).sin().view(shape)
    for operation in _CHECKED_OPERATIONS:
        found = operation(_like(values.clone(), example), ones)
        with internals.without_subclasses():
            if not torch.equal(found, operation(values, ones)):
                return False
    return True


def only_carries_metadata(x: Tensor) -> bool:
    """As far as a try of the usual operations shows."""
    kind = type(x)
    if kind not in _verdicts:
        try:
            ordinary = kind.__torch_dispatch__ is Tensor.__torch_dispatch__
            _verdicts[kind] = ordinary and _leaves_values_alone(x)
        except Exception:  # whatever the subclass raises, it then gets its own way
            _verdicts[kind] = False
    return _verdicts[kind]


def kind_of_results(x: Tensor) -> Tensor | None:
    """What a convolution of `x` would be like, or None if it would be plain."""
    with internals.without_subclasses():
        corner = torch.zeros(x.shape[0], 1, 1, 1, device="cpu")
    result = F.conv2d(_like(corner, x), corner[:1])
    return None if type(result) is Tensor else result


def dress(tensor: Tensor, kind: Tensor) -> None:
    own = kind.clone()  # the subclass knows how to copy its metadata
    vars(tensor).update(vars(own))
    tensor.__class__ = type(own)
