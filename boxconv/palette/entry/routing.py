"""Takes each torch function that meets one of a pass's tensors: by its rule, or else by torch."""

from typing import Any

import torch
from torch import Tensor

from ... import internals
from .. import profiling
from ..ids import Fallback
from ..op import Argument
from ..ops import RULES, TEMPLATES, Rule, rule_for
from ..profiling import Record
from . import gradients, placeholders, subclasses, views
from .calls import Call
from .fallback import AUTOCAST, by_torch, obstacle
from .passes import Pass, warn_of_dense
from .signatures import BAD_ARGUMENTS, op_for
from .tensor import DESCRIBING, PLAIN_TYPES, LazyTensor, is_compressed, make_plain, tensors_in


def route(
    own: Pass, func: Any, args: Any, kwargs: dict[str, Any], record: Record | None = None
) -> Any:
    """A profiler's `record` is told why torch gave the result, if it did."""
    rule = RULES.get(func)
    if rule is None:
        if func in DESCRIBING:
            with internals.without_subclasses():
                return func(*args, **kwargs)
        rule = rule_for(func)
    place = TEMPLATES.get(func)
    if place is not None and place < len(args) and type(args[place]) is LazyTensor:
        # It lends only its shape and dtype, so it is neither expanded nor part of the graph.
        template = torch.empty((), dtype=args[place].dtype, device="cpu")
        args = *args[:place], template.expand(args[place].shape), *args[place + 1 :]
        return func(*args, **kwargs)
    if profiling.listeners and record is None and own.is_open and own.module is not None:
        return _profiled(own, rule, Call(func, args, kwargs))
    own.recorder.workload.operations += 1
    try:
        result, reason = _by_rule_if_allowed(own, rule, func, args, kwargs), None
    except Fallback as refusal:
        reason = refusal.args[0]
    if reason is not None:
        if record is not None:
            record.reason = reason
        result = by_torch(own, Call(func, args, kwargs))
    if rule is not None and rule.enters:
        _note_convolution(own, func, tensors_in(args, kwargs), result, record, reason is None)
    return result


class RecordingPass(Pass):
    call = route


def _note_convolution(
    own: Pass, func: Any, tensors: list[Tensor], output: Any, record: Record | None, is_ours: bool
) -> None:
    with internals.without_subclasses():
        if len(tensors) < 2 or not isinstance(output, Tensor):
            return
        input, weight, result = map(Tensor.size, (tensors[0], tensors[1], output))
        if len(result) != 4:
            return
        transposed = "transpose" in func.__name__ or weight[0] != result[1]
        samples, _, height, width = input if transposed else result
        work = weight.numel() * samples * height * width
        own.recorder.workload.multiply_adds += work
        own.recorder.workload.values += result.numel()
        if not is_ours and output.requires_grad and not obstacle():
            own.warn_of_gradients("leaves its convolutions to torch")
    if record is not None:
        record.work = work
        record.work_left += 0 if is_ours else work


def _by_rule_if_allowed(
    own: Pass, rule: Rule | None, func: Any, args: Any, kwargs: dict[str, Any]
) -> Any:
    if rule is None:
        raise Fallback("there is no rule for it")
    if blocked := obstacle():
        if blocked is AUTOCAST and rule.enters:
            warn_of_dense(own.recorder.workspace, "under autocast")
        raise Fallback(blocked)
    with own.recorder.lock:  # which the pass takes to end, if this is another thread
        if not own.is_open or own.is_in_checkpoint():
            raise Fallback("it is in a checkpoint, or the pass has ended")
        if rule.enters and args and _is_foreign_subclass(args[0]):
            args = _as_lazy(own, args[0]), *args[1:]
        with internals.without_subclasses():
            return _by_rule(own, rule, func, args, kwargs)


def _is_foreign_subclass(value: Any) -> bool:
    return isinstance(value, Tensor) and type(value) not in (*PLAIN_TYPES, LazyTensor)


def _as_lazy(own: Pass, x: Tensor) -> Tensor:
    """For one convolution alone, whose result then remembers what subclass it would have been."""
    if not subclasses.only_carries_metadata(x):
        raise Fallback(f"the input is a {type(x).__name__}")
    view = Tensor.as_subclass(x, Tensor)
    own.adopt(view, subclasses.kind_of_results(x))
    return view


def _by_rule(own: Pass, rule: Rule, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    memory, inference = own.memory and own.checkout(), torch.is_inference_mode_enabled()
    recorder = own.recorder
    if recorder.is_full:  # now, while all nodes have their holders
        recorder.flush()
    # Once torch has had a map's pixels, any plain operand may have come from the input.
    operands_vary = recorder.has_expanded and memory is not None and memory.tolerance > 0
    try:
        if rule.enters:
            if memory is not None and args and is_compressed(args[0]):
                _enter_memory(args[0], memory)
            if rule.rewrite is not None:
                func, args = rule.rewrite(own.pixels_of, *args, **kwargs)
                rule, kwargs = RULES[func], {}
        op, tensors = op_for(rule, func, args, kwargs, operands_vary)
        kind, first = _check_owner(own, tensors, inference), tensors[0]
        if type(op) is Argument:
            return first
        writes = rule.writes or bool(kwargs.get("inplace"))
        if writes or rule.views:
            views.check_aliasing(first, bool(args) and args[0] is first, writes)
        learns = torch.is_grad_enabled() and _learns(tensors)
        if rule.views:
            ops = op if type(op) is list else [op]
            if learns:
                nodes = [recorder.run_at_once(view, tensors, learns) for view in ops]
            else:
                nodes = [recorder.record(view, tensors, memory) for view in ops]
            return views.take(Call(func, args, kwargs), first, nodes)
        if not (learns or op.runs_at_once):
            node = recorder.record(op, tensors, memory)
        elif learns or memory is None or not memory.tolerance:
            node = recorder.run_at_once(op, tensors, learns)
        else:
            raise Fallback("a memory cannot keep it")
    except BAD_ARGUMENTS as error:
        raise Fallback(f"the rule does not take these arguments: {error}") from None
    if op.then is not None:
        return _plain_result(own, rule, Call(func, args, kwargs), tensors, node, kind)
    if learns and node.palette.table.requires_grad:
        repeat = gradients.repeater(rule.repeat, Call(func, args, kwargs), writes)
        output = gradients.record(own.exposed, repeat, tensors, node, writes)
    elif not writes:
        output = placeholders.like(op.layout, inference)
    if writes:
        first._boxconv.rewrite(node)
        return first
    own.adopt(output, kind, node, op.layout, inference)
    if rule.empty_results:
        return output, *(op.layout.new_empty(0, device="cpu"),) * rule.empty_results
    return output


def _enter_memory(input: Any, memory: Any) -> None:
    """A map that the running module's memory does not keep has to come in as pixels."""
    state = input._boxconv
    if state.node.checkout is not memory and state.kind is None:
        make_plain(input)


def _check_owner(own: Pass, tensors: list[Any], inference: bool) -> Tensor | None:
    """Gives an example of the subclass that the result would be, if any."""
    kind = None
    for tensor in tensors:
        if type(tensor) is LazyTensor:
            state = tensor._boxconv
            if state.owner is not own:
                raise Fallback("a map belongs to another pass")
            if state.family is not None and state.family.is_leaving:
                raise Fallback("a map was expanded already")
            if state.is_inference != inference and state.node is not None:
                raise Fallback("inference mode began or ended after a map was made")
            if kind is None:
                kind = state.kind
    return kind


def _learns(tensors: list[Tensor]) -> bool:
    learning = [tensor for tensor in tensors if tensor.requires_grad]
    if any([tensor.is_leaf and 0 in tensor.stride() for tensor in learning]):
        raise Fallback("an expanded leaf needs a gradient for each of its copies")
    return bool(learning)


def _plain_result(
    own: Pass, rule: Rule, call: Call, tensors: list[Any], node: Any, kind: Tensor | None
) -> Tensor:
    output = own.recorder.plain_result(node)
    if output.requires_grad:
        repeat = gradients.repeater(rule.repeat, call, False)
        output = gradients.record(own.exposed, repeat, tensors, output, False)
    if kind is not None:
        subclasses.dress(output, kind)
    return output


def _profiled(own: Pass, rule: Rule | None, call: Call) -> Any:
    name = getattr(call.func, "__name__", str(call.func))
    if name in ("__get__", "__set__"):
        name = getattr(call.func.__self__, "__name__", name)
    record, tensors = Record(name.partition(".")[0].strip("_")), tensors_in(*call[1:])
    meets_a_map, convolves = any(map(is_compressed, tensors)), rule is not None and rule.enters
    result = profiling.charge(record, route, own, *call, record)
    if meets_a_map or convolves:
        record.expanded = record.reason is not None and meets_a_map
        profiling.tell(record)
    return result
