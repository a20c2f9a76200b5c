"""A layer's gradients, each by the fastest of impulses, the core's plain sum and torch."""

from torch import Tensor

from ..backends import cpu, plain, samples
from ..backends.call import Call
from ..backends.samples import Gradients
from .costs import Costs
from .planning import costs_of_call, estimate_density


def _impulses_are_faster(call: Call, costs: Costs) -> bool:
    # oneDNN has no tuned gradient for a kernel wider than 14: it took 5 to 600 times its forward.
    rival = costs.dense * (5 if call.weight.shape[3] > 14 else 1)
    if costs.winning_samples:
        rival = costs.winning_samples.cost
    plan = costs.weight_gradient
    return plan.fixed < rival and plan.cost(estimate_density(call.input, 0, 1, 1, rival)) < rival


def gradients(call: Call, output_gradient: Tensor, wanted: tuple[bool, bool, bool]) -> Gradients:
    """Takes a quantized input of degree 0, and plain tensors. Not differentiable."""
    if not call.input.numel() or cpu.refusal(call.input.device):
        return plain.dense_gradients(call, output_gradient, wanted)
    costs, by_impulses, found = costs_of_call(call), None, None
    if wanted[1] and _impulses_are_faster(call, costs):
        by_impulses = cpu.weight_gradient(call, output_gradient)
        wanted = wanted[0], by_impulses is None, wanted[2]
    if costs.winning_samples and (wanted[0] or wanted[1]):
        found = samples.gradients(call, output_gradient, wanted, costs.work.band_rows)
    to_input, to_weight, to_bias = found or plain.dense_gradients(call, output_gradient, wanted)
    return to_input, to_weight if by_impulses is None else by_impulses, to_bias
