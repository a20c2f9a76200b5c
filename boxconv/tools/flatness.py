"""Training a network to have flat feature maps, on which boxlets are fast."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling
from torch.utils.module_tracker import ModuleTracker

from ..layer.backends.call import accumulator_type, cast
from ..layer.dispatch.quantizing import check_quantizable
from ..modules import BoxletLayer
from ..options import checked_threshold
from .conversion import convolutions

_TRACKER = ModuleTracker()  # never entered: it only tells whether a backward pass is running


def impulse_penalty(x: Tensor) -> Tensor:
    """`mean|mixed difference of x| / rms(x)` over the last two axes; 0 for a flat `x`.

    A differentiable stand-in for the share of impulses, which scaling `x` does not change. An
    axis of length 1 is not differenced, so a signal goes in as `x.unsqueeze(-2)`.
    """
    check_quantizable("x", x)
    x = cast(x, accumulator_type(x.dtype))
    axes = [axis for axis in (-1, -2)[: x.dim()] if x.shape[axis] > 1]
    if not axes or x.numel() == 0:
        return x.sum() * 0
    # Dividing by the peak first keeps the squares of tiny and huge values in range.
    peak = x.detach().abs().amax()
    differences = x = x / torch.where(peak > 0, peak, 1)
    for axis in axes:
        differences = differences.diff(dim=axis)
    return differences.abs().mean() / (x.square().mean() + (peak == 0)).sqrt()


class FlatTraining:
    """Collects `impulse_penalty` from the inputs of boxlet layers, and steers their thresholds.

        with FlatTraining(model, ["conv2"]) as flat:
            for x, y in batches:
                loss = criterion(model(x), y) + 0.5 * flat.penalty()
                ...

    A network can escape a fixed threshold by growing its activations, so each threshold follows
    its input's variance. `penalty()` measures that, and the next training pass uses it, so
    thresholds are frozen for inference. The model's `state_dict` carries them.

    Args:
        layers: names of boxlet layers. By default, all whose input needs a gradient, which leaves
            out a first layer.
        relative_threshold: the threshold as a multiple of the running variance.
        momentum: the weight of the newest batch in that variance.
    """

    def __init__(
        self,
        model: nn.Module,
        layers: Iterable[str] | None = None,
        *,
        relative_threshold: float = 1.0,
        momentum: float = 0.1,
    ) -> None:
        self.relative_threshold = checked_threshold("relative_threshold", relative_threshold)
        if not 0 < momentum <= 1:
            raise ValueError(f"momentum must be above 0 and at most 1, got {momentum!r}")
        self.momentum = momentum
        self._group: Any = None
        if isinstance(model, nn.parallel.DistributedDataParallel):
            model, self._group = model.module, model.process_group
        found = convolutions(model, [layers] if isinstance(layers, str) else layers).values()
        self._layers = [m for m in dict.fromkeys(found) if isinstance(m, BoxletLayer)]
        if not self._layers or (layers is not None and len(self._layers) < len(set(found))):
            raise ValueError(f"layers={layers!r} must be boxlet layers; call convert(model) first")
        self._named, self._model_is_called = layers is not None, False
        self._inputs: dict[BoxletLayer, list[Tensor]] = {}
        self._variances: dict[BoxletLayer, float] = {}
        self._hooks = [
            layer.register_forward_pre_hook(_Recorder(self), with_kwargs=True)
            for layer in self._layers
        ]
        self._hooks.append(
            model.register_forward_pre_hook(_Recorder(self, restart=True), prepend=True)
        )

    def penalty(self) -> Tensor:
        """The mean penalty of the last forward pass in training mode.

        With several processes, all must call it, and all get the same thresholds.
        """
        inputs, self._inputs = self._inputs, {}
        if not inputs:
            raise RuntimeError(
                "penalty() found no input: call it once after each forward pass in training mode,"
                " and name the layers if their inputs need no gradient"
            )
        self._follow(inputs)
        return torch.stack([impulse_penalty(x) for xs in inputs.values() for x in xs]).mean()

    def _follow(self, inputs: dict[BoxletLayer, list[Tensor]]) -> None:
        sums = next(iter(inputs.values()))[0].new_zeros((len(self._layers), 2), dtype=torch.float32)
        for row, layer in zip(sums, self._layers, strict=True):
            for x in inputs.get(layer, []):
                variance = x.detach().float().var(correction=0)
                row[0] += variance.nan_to_num(0, 0)  # an overflowed step must not spoil the rest
                row[1] += variance.isfinite()
        if dist.is_available() and dist.is_initialized():
            dist.all_reduce(sums, group=self._group)
        for layer, (total, count) in zip(self._layers, sums.tolist(), strict=True):
            if count:
                old = self._variances.get(layer, total / count)
                self._variances[layer] = old + self.momentum * (total / count - old)

    def _steer(self, layer: BoxletLayer) -> None:
        if layer.training and layer in self._variances:
            layer._learn_threshold(self.relative_threshold * self._variances[layer])

    def _restart(self) -> None:
        self._inputs, self._model_is_called = {}, True
        for layer in self._layers:
            self._steer(layer)

    def _record(self, layer: BoxletLayer, x: Tensor) -> None:
        if x.requires_grad or self._named:
            rows = x.unsqueeze(-2) if len(layer.kernel_size) == 1 else x
            self._inputs.setdefault(layer, []).append(rows)

    def remove(self) -> None:
        """Takes the hooks off the model. The thresholds stay."""
        for hook in self._hooks:
            hook.remove()
        self._inputs = {}

    def __enter__(self) -> "FlatTraining":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


class _Recorder:
    """A hook. Its copy in a pickled or deep-copied model does nothing."""

    def __init__(self, owner: FlatTraining | None = None, restart: bool = False) -> None:
        self.owner, self.restart = owner, restart

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Recorder, ()

    def __call__(self, module: Any, args: tuple[Tensor, ...], kwargs: Any = None) -> None:
        if self.owner is None or not (module.training and torch.is_grad_enabled()):
            return
        # Activation checkpointing repeats the forward pass, and must find it as it was. Asking for
        # that breaks a compiled graph, so there the model's own hook steers all layers beforehand.
        if self.restart or not (is_dynamo_compiling() and self.owner._model_is_called):
            if _TRACKER.is_bw:
                return
            if self.restart:
                return self.owner._restart()
            self.owner._steer(module)
        self.owner._record(module, args[0] if args else kwargs["input"])
