"""`boxlet_conv2d`, `boxlet_conv1d` and `explain`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor
from torch.compiler import is_compiling
from torch.overrides import handle_torch_function, has_torch_function_variadic

from .boxlets import Boxlets
from .internals import is_tracing
from .layer.backends.call import Call, Quantizer
from .layer.choice.auto import Choice
from .layer.dispatch import routes
from .layer.dispatch.arguments import Facts, as_call, refusal
from .layer.dispatch.quantizing import quantized_operand
from .options import Options, checked_options

Sizes = int | Sequence[int]
Values = tuple[Any, ...]

# Rules for tensor subclasses that would refuse our functions. Each returns None for other tensors.
subclass_rules: list[Callable[..., Tensor | None]] = []


def boxlet_conv2d(
    input: Tensor | Boxlets,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
    *,
    threshold: float = 0.0,
    degree: int = 0,
    partition: str = "recursive",
    max_size: int = 16,
    kernel_threshold: float = 0.0,
    backend: str = "auto",
) -> Tensor:
    """`F.conv2d(quantize(input, threshold).to_dense(), weight, ...)`, by the boxlet algorithm.

    Gradients pass straight through the quantization.

    Args:
        input: a tensor, or `Boxlets` that were quantized before.
        threshold, degree, partition, max_size: as for `quantize`. The defaults are lossless.
        kernel_threshold: quantizes the weight too, with the same degree, partition and max_size.
        backend: "auto" is the fastest. "impulses" and "plain_sum" force a method, and "cpu",
            "triton", "reference" and "dense" an implementation. It changes only the speed.
    """
    layer = stride, padding, dilation, groups
    settings = threshold, degree, partition, max_size, kernel_threshold, backend
    return convolve(2, input, weight, bias, layer, settings)


def boxlet_conv1d(
    input: Tensor | Boxlets,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
    *,
    threshold: float = 0.0,
    degree: int = 0,
    partition: str = "recursive",
    max_size: int = 16,
    kernel_threshold: float = 0.0,
    backend: str = "auto",
) -> Tensor:
    """As `boxlet_conv2d`, for `F.conv1d`. A signal is quantized as an image of one row."""
    layer = stride, padding, dilation, groups
    settings = threshold, degree, partition, max_size, kernel_threshold, backend
    return convolve(1, input, weight, bias, layer, settings)


def convolve(
    dims: int, input: Any, weight: Tensor, bias: Tensor | None, layer: Values, settings: Values
) -> Tensor:
    """Every layer's and function's way in. `layer` is stride, padding, dilation and groups."""
    if has_torch_function_variadic(input, weight, bias):
        # fx and tensor subclasses see the whole convolution as one call.
        function, tensors = boxlet_conv2d if dims == 2 else boxlet_conv1d, (input, weight, bias)
        named = dict(zip(Options._fields, settings, strict=True))
        for rule in subclass_rules:
            if (output := rule(function, *tensors, *layer, **named)) is not None:
                return output
        return handle_torch_function(function, tensors, *tensors, *layer, **named)
    facts, input = _look_up(dims, input, weight, layer, settings)
    return routes.convolve(facts, input, weight, bias, layer)


def foresee(
    dims: int, input: Any, weight: Tensor, bias: Tensor | None, layer: Values, settings: Values = ()
) -> Choice:
    """The way that `convolve` takes, with its modelled time. No `settings` are the defaults."""
    facts, input = _look_up(dims, input, weight, layer, settings)
    return routes.foresee(facts, input, weight, bias, layer)[0]


def checked_call(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
) -> Call | None:
    """A batch's lossless convolution as the backends take it, or None if they do not."""
    facts, _ = _look_up(2, input, weight, (stride, padding, dilation, groups), ())
    is_taken = input.dim() == 4 and not refusal(facts, input, weight, bias)
    return as_call(facts, input, weight, bias) if is_taken else None


def _study(remember: bool, key: Values, *settings: Any) -> Facts:
    dims, input, weight, dtype, on_cpu, boxed_degree, layer = key
    if remember and not _is_key(layer):
        raise TypeError(f"{layer} cannot be a key")
    threshold, degree, partition, max_size, kernel_threshold, backend = checked_options(*settings)
    if boxed_degree is not None and threshold:
        raise ValueError(
            f"threshold must be 0 for an input that is already Boxlets, got {threshold!r}"
        )
    shared = degree, partition, max_size, backend
    quantizers = Quantizer(threshold, *shared), Quantizer(kernel_threshold, *shared)
    degree = max(degree, boxed_degree or 0)
    return routes.study(
        dims, (input, weight), dtype, degree, layer, quantizers, on_cpu if remember else None
    )


_remembered = functools.lru_cache(maxsize=1024, typed=True)(_study)


def _look_up(
    dims: int, input: Any, weight: Tensor, layer: Values, settings: Values
) -> tuple[Facts, Tensor]:
    """What follows from the shapes and options, and the input as a tensor."""
    if isinstance(input, Tensor):
        dtype, boxed_degree = input.dtype, None
    elif isinstance(input, Boxlets):
        dtype, boxed_degree, input = input.dtype, input._options.degree, input._operand(dims)
    else:
        raise TypeError(f"input must be a Tensor, got {type(input).__name__}")
    if not isinstance(weight, Tensor):
        raise TypeError(f"weight must be a Tensor, got {type(weight).__name__}")
    if input.is_nested:
        raise NotImplementedError("input must be dense and strided, got a nested tensor")
    key = dims, input.shape, weight.shape, dtype, input.is_cpu, boxed_degree, layer
    if not (is_compiling() or is_tracing()):
        try:
            facts = _remembered(True, key, *settings)
            if facts.settled or _is_key(layer):  # torch checks what it gets by itself
                return facts, input
        except TypeError:  # Not a key. Any other cause is raised again below.
            pass
    return _study(False, key, *settings), input


def _is_key(layer: Values) -> bool:
    """Only ints and words are: a tensor or a list can change, and (1.0, True) equals (1, 1)."""
    for value in layer:
        if type(value) is tuple:
            for number in value:
                if type(number) is not int:
                    return False
        elif type(value) is not int and type(value) is not str:
            return False
    return True


def quantize_and_pad(input: Any, pad: Sequence[int], mode: str, *settings: Any) -> Tensor:
    """The input of a layer whose padding is not zeros. Padding comes after quantization."""
    if has_torch_function_variadic(input):
        return handle_torch_function(quantize_and_pad, (input,), input, pad, mode, *settings)
    options = checked_options(*settings)
    if isinstance(input, Boxlets):
        raise TypeError(f"input must be a Tensor with padding_mode={mode!r}, got Boxlets")
    if options.threshold and not isinstance(input, Tensor):
        raise TypeError(f"input must be a Tensor, got {type(input).__name__}")
    quantizer = Quantizer(*options[:4], options.backend)
    return F.pad(quantized_operand("input", input, len(pad) // 2, quantizer), list(pad), mode)


class Explanation(NamedTuple):
    backend: str
    reason: str
    method: str  # of most outputs: "impulses", "plain sum" or "torch"

    def __str__(self) -> str:
        return f"{self.backend}, {self.method}: {self.reason}"


def explanation_of(
    dims: int, input: Any, weight: Tensor, bias: Tensor | None, layer: Values, settings: Values
) -> Explanation:
    """Takes the arguments of `convolve`."""
    facts, input = _look_up(dims, input, weight, layer, settings)
    choice, call = routes.foresee(facts, input, weight, bias, layer)
    return Explanation(choice.backend, choice.describe(), routes.method_of(choice, call))


def explain(
    input: Tensor | Boxlets,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
    **options: Any,
) -> Explanation:
    """The backend and the method that `boxlet_conv2d` or `boxlet_conv1d` takes, and why.

    It can take as long as the call itself.
    """
    if unknown := options.keys() - Options._fields:
        raise TypeError(f"explain() got unknown options {sorted(unknown)}")
    layer, dims = (stride, padding, dilation, groups), 1 if weight.dim() == 3 else 2
    return explanation_of(dims, input, weight, bias, layer, Options(**options))
