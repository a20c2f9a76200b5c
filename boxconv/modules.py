"""`BoxletConv2d` and `BoxletConv1d`."""

from typing import Any

import torch
from torch import Tensor, nn

from .functional import Explanation, convolve, explanation_of, quantize_and_pad
from .internals import calls_conv_forward, sides_to_pad
from .options import Options, checked_options, checked_threshold

Size1d = int | tuple[int]
Size2d = int | tuple[int, int]


class BoxletLayer(nn.Module):
    """What the two layers share. The options are plain attributes.

    A threshold that `FlatTraining` learned is state, like the weights that it was learned with. It
    travels in the `_metadata` of a state_dict, whose keys so remain those of `nn.Conv2d`.
    """

    weight: Tensor
    bias: Tensor | None
    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: str | tuple[int, ...]
    dilation: tuple[int, ...]
    groups: int
    padding_mode: Any

    _dims: int
    threshold: float
    degree: int
    partition: str
    max_size: int
    kernel_threshold: float
    backend: str
    _learned_threshold: float | None = None  # no longer learned once `threshold` differs

    def _configure(self, options: Options) -> None:
        for name, value in options._asdict().items():
            setattr(self, name, value)

    def _learn_threshold(self, threshold: float) -> None:
        self.threshold = self._learned_threshold = float(threshold)

    def _has_learned(self) -> bool:
        return self.threshold == self._learned_threshold

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            metadata = destination._metadata.setdefault(prefix[:-1], {})
            metadata.update(threshold=float(self.threshold), learned=bool(self._has_learned()))

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, *rest: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)
        # A dict from which a layer's weights were taken out still has that layer's metadata.
        if "threshold" not in metadata or not any(key.startswith(prefix) for key in state_dict):
            return
        # A threshold that was set by hand stays. One learned with the old weights goes with them.
        if metadata["learned"] or self._has_learned():
            self.threshold = checked_threshold(f"{prefix}threshold", metadata["threshold"])
            self._learned_threshold = self.threshold if metadata["learned"] else None

    def _conv_forward(
        self, input: Tensor, weight: Tensor, bias: Tensor | None, way: Any = convolve
    ) -> Any:
        padding, threshold, backend = self.padding, self.threshold, self.backend
        degree, partition, max_size = self.degree, self.partition, self.max_size
        if self.padding_mode != "zeros":
            settings = threshold, degree, partition, max_size, 0.0, backend
            input = quantize_and_pad(input, sides_to_pad(self), self.padding_mode, *settings)
            padding, threshold = (0,), 0.0
        layer = self.stride, padding, self.dilation, self.groups
        settings = threshold, degree, partition, max_size, self.kernel_threshold, backend
        return way(self._dims, input, weight, bias, layer, settings)

    # Only then, so that a subclass can take its `forward` from another parent.
    if not (calls_conv_forward(nn.Conv1d) and calls_conv_forward(nn.Conv2d)):

        def forward(self, input: Tensor) -> Tensor:
            return self._conv_forward(input, self.weight, self.bias)

    def explain(self, input: Tensor) -> Explanation:
        """The backend and the method that this layer takes for `input`, and why."""
        return BoxletLayer._conv_forward(self, input, self.weight, self.bias, explanation_of)

    def extra_repr(self) -> str:
        changed = [
            f"{name}={getattr(self, name)!r}"
            for name, default in Options._field_defaults.items()
            if getattr(self, name) != default
        ]
        return ", ".join([super().extra_repr(), *changed])


class BoxletConv2d(BoxletLayer, nn.Conv2d):
    """`nn.Conv2d`, by the boxlet algorithm. `boxlet_conv2d` describes the further options."""

    _dims = 2

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size2d,
        stride: Size2d = 1,
        padding: str | Size2d = 0,
        dilation: Size2d = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: Any = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        threshold: float = 0.0,
        degree: int = 0,
        partition: str = "recursive",
        max_size: int = 16,
        kernel_threshold: float = 0.0,
        backend: str = "auto",
    ) -> None:
        options = checked_options(threshold, degree, partition, max_size, kernel_threshold, backend)
        layer = in_channels, out_channels, kernel_size, stride, padding, dilation, groups
        super().__init__(*layer, bias, padding_mode, device, dtype)
        self._configure(options)


class BoxletConv1d(BoxletLayer, nn.Conv1d):
    """`nn.Conv1d`, by the boxlet algorithm. `boxlet_conv2d` describes the further options."""

    _dims = 1

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size1d,
        stride: Size1d = 1,
        padding: str | Size1d = 0,
        dilation: Size1d = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: Any = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        threshold: float = 0.0,
        degree: int = 0,
        partition: str = "recursive",
        max_size: int = 16,
        kernel_threshold: float = 0.0,
        backend: str = "auto",
    ) -> None:
        options = checked_options(threshold, degree, partition, max_size, kernel_threshold, backend)
        layer = in_channels, out_channels, kernel_size, stride, padding, dilation, groups
        super().__init__(*layer, bias, padding_mode, device, dtype)
        self._configure(options)
