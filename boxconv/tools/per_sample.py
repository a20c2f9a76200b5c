"""Per-sample gradients, by `call_for_per_sample_grads` and Opacus's mode "ew".

Both swap each parameter for an `ExpandedWeight`, which refuses any function outside its table.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import internals
from ..boxlets import Boxlets, quantize
from ..functional import boxlet_conv1d, boxlet_conv2d, subclass_rules
from ..options import checked_options

_DENSE: dict[Any, Callable[..., Tensor]] = {boxlet_conv1d: F.conv1d, boxlet_conv2d: F.conv2d}


def _value_of(parameter: Any) -> Any:
    return None if parameter is None else getattr(parameter, "orig_weight", parameter).detach()


class _PerSampleConvolution:
    """The parameters' gradients come from torch's own rule, on the quantized input."""

    @staticmethod
    def apply(names: Sequence[str], function: Callable[..., Tensor], *values: Any) -> Tensor:
        positional = len(values) - len(names)
        input, weight, bias, *layer = values[:positional]
        # torch's rule cannot take one size for both axes as a sequence.
        layer = [v[0] if isinstance(v, tuple | list) and len(v) == 1 else v for v in layer]
        named = dict(zip(names, values[positional:], strict=True))
        options, signal = checked_options(**named), function is boxlet_conv1d
        if isinstance(input, Boxlets):
            x = input.to_dense().squeeze(-2) if signal else input.to_dense()
        elif options.threshold:
            boxes = {name: getattr(options, name) for name in ("degree", "partition", "max_size")}
            rows = input.unsqueeze(-2) if signal else input
            x = quantize(rows, options.threshold, **boxes).to_dense().view_as(input)
        else:
            x = input
        if options.backend in ("auto", "dense") and not options.kernel_threshold:
            return _DENSE[function](x, weight, bias, *layer)
        # A named backend must run, and the input's gradient must meet the quantized weight.
        value = function(input, _value_of(weight), _value_of(bias), *layer, **named)
        smooth = _DENSE[function](x.detach(), weight, bias, *layer)
        return torch.where(smooth.isfinite(), value + (smooth - smooth.detach()), smooth)


def _without_the_table(
    function: Callable[..., Tensor], *values: Any, **named: Any
) -> Tensor | None:
    if not any(isinstance(p, Tensor) and hasattr(p, "orig_weight") for p in values[1:3]):
        return None
    internals.usable(internals.PER_SAMPLE, _has_the_table)
    return _PerSampleConvolution.apply(list(named), function, *values, *named.values())


def _has_the_table() -> bool:
    return isinstance(internals.per_sample_rules, dict)


def register() -> None:
    if _has_the_table():
        internals.per_sample_rules.update(dict.fromkeys(_DENSE, _PerSampleConvolution))
    else:
        subclass_rules.append(_without_the_table)
