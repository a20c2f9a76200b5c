"""With a tolerance, a plain tensor that torch computes from the input has a *lineage*.

That is a hash of all that went into it besides the input: functions, weights and arguments. Where
it becomes a map again, as after attention, it is compared only with what has the same lineage. So
changes of the input are tolerated there too, and no others.
"""

from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..graph import Node
from ..ids import Fallback
from .calls import Call
from .signatures import describe

INPUT = 0  # of the model's own input
UNKNOWN = -1  # which no hash is. What is made from such a tensor is not kept.


def of_map(node: Node) -> int | None:
    if node.memory is None:
        return None
    return UNKNOWN if node.kept is None else hash((node.kept.serial, "map"))


def of_constant(x: Tensor) -> int:
    if not x.is_cpu or x.layout != torch.strided or x.is_nested or x.is_quantized:
        return UNKNOWN
    return hash((x.shape, x.stride(), x.dtype, x.is_neg(), kernels.fingerprint([x])))


def of_results(call: Call, lineages: dict[int, int]) -> int:
    """`lineages` has those of the call's tensors that have one, by their `id`."""
    of_tensors: list[int] = []

    def of_tensor(x: Tensor) -> Any:
        of_tensors.append(lineages[id(x)] if id(x) in lineages else of_constant(x))
        return of_tensors[-1]

    key = [call.func, *call.kwargs]
    try:
        describe((*call.args, *call.kwargs.values()), key, of_tensor)
    except (Fallback, RuntimeError, ValueError, BufferError):  # something in it cannot be hashed
        return UNKNOWN
    integers = repr([x for x in key if type(x) in (int, tuple)])  # as -1 and -2 have one hash
    return UNKNOWN if UNKNOWN in of_tensors else hash((*key, integers))


def after(lineage: int, writes: int | None) -> int:
    """`writes` is the lineage of all that torch wrote in place, which any view may have seen."""
    if writes is None:
        return lineage
    return UNKNOWN if UNKNOWN in (lineage, writes) else hash((lineage, writes))
