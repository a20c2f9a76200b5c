"""With a tolerance, a plain tensor that torch computes from the input has a *lineage*.

That is a hash of all that went into it besides the input: functions, weights and arguments. Where
it becomes a map again, as after attention, it is compared only with what has the same lineage. So
changes of the input are tolerated there too, and no others.
"""

import torch
from torch import Tensor

from ..graph import UNKNOWN_LINEAGE as UNKNOWN
from ..ids import Fallback
from ..workspace import fingerprint_of
from .calls import Call
from .signatures import BAD_ARGUMENTS, describe

INPUT = 0  # of the model's own input


def of_constant(x: Tensor) -> int:
    if not x.is_cpu or x.layout != torch.strided or x.is_nested or x.is_quantized:
        return UNKNOWN
    return hash((x.shape, x.stride(), x.dtype, x.is_neg(), fingerprint_of([x])))


def of_results(call: Call, lineages: dict[int, int]) -> int:
    """`lineages` has those of the call's tensors that have one, by their `id`."""
    try:
        signature, tensors = describe(*call)
        of_tensors = [lineages[id(x)] if id(x) in lineages else of_constant(x) for x in tensors]
    except (Fallback, *BAD_ARGUMENTS):  # something in it cannot be hashed
        return UNKNOWN
    return UNKNOWN if UNKNOWN in of_tensors else hash((signature, *of_tensors))


def after(lineage: int, more: int | None) -> int:
    """The lineage of a tensor that depends on both of these."""
    if more is None:
        return lineage
    return UNKNOWN if UNKNOWN in (lineage, more) else hash((lineage, more))
