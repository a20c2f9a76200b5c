"""Takes each torch function that meets one of a pass's tensors: by its rule, or else by torch."""

import inspect
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ... import internals
from ...functional import boxlet_conv2d
from ...layer.dispatch.modes import needs_gradient
from .. import costs, profiling
from ..ids import Fallback
from ..op import Argument, Op
from ..ops import RULES, TEMPLATES, Rule, rule_for
from . import gradients, lineage, placeholders, subclasses, views
from .calls import Call
from .signatures import BAD_ARGUMENTS, Description, describe, op_for
from .tensor import (
    DESCRIBING,
    PLAIN_TYPES,
    STATE,
    LazyTensor,
    is_compressed,
    is_image,
    make_plain,
    tensors_in,
)

if TYPE_CHECKING:
    from .passes import Pass

AUTOCAST = "autocast is on"
_GRAD_FN = inspect.getattr_static(Tensor, "grad_fn").__get__
_MAP, _PLAIN, _FROM_INPUT = Argument.MAP, Argument.PLAIN, Argument.FROM_INPUT


def obstacle() -> str | None:
    """Why torch has to see each operation on this thread, as it stands."""
    if torch.is_autocast_enabled("cpu"):
        return AUTOCAST
    if internals.count_dispatch_modes() or internals.is_transformed() or internals.is_tracing():
        return "it is inside a tracer or a transform"
    if not (internals.is_forward_ad_enabled() or torch.is_inference_mode_enabled()):
        return "it is inside an autograd.Function"
    return None


def route(own: "Pass", func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    rule = RULES.get(func)
    if rule is None:
        if func in DESCRIBING:
            with internals.without_subclasses():
                return func(*args, **kwargs)
        rule = rule_for(func)
    if (
        func in TEMPLATES
        and (place := TEMPLATES[func]) < len(args)
        and type(args[place]) is LazyTensor
    ):
        # It lends only its shape and dtype, so it is neither expanded nor part of the graph.
        template = torch.empty((), dtype=args[place].dtype, device="cpu")
        args = *args[:place], template.expand(args[place].shape), *args[place + 1 :]
        return func(*args, **kwargs)
    if profiling.listeners and own.is_open and own.module is not None:
        return _profiled(own, rule, Call(func, args, kwargs))
    return _take(own, rule, Call(func, args, kwargs))[0]


def _take(own: "Pass", rule: Rule | None, call: Call) -> tuple[Any, str | None]:
    """The result, and why torch gave it if it did."""
    reason = "there is no rule for it"
    if rule is not None:
        try:
            with internals.without_subclasses():
                return _by_rule(own, rule, call), None
        except Fallback as refusal:
            reason = refusal.args[0]
    return _by_torch(own, call), reason


class _Operands:
    """A call's tensors: how rules see each, and what the recorder gets for it."""

    __slots__ = ("descriptions", "given", "inference", "kind", "lineages", "owner", "tensors")

    def __init__(self, owner: "Pass") -> None:
        self.owner, self.inference = owner, torch.is_inference_mode_enabled()
        self.tensors: list[Tensor] = []
        self.given: list[Any] = []
        self.lineages: list[int | None] = []
        self.descriptions: list[Description] = []
        self.kind: Tensor | None = None  # an example of the subclass that the result would be

    def add(self, tensor: Any) -> Description:
        self.tensors.append(tensor)
        origin = None
        if type(tensor) is LazyTensor:
            state = tensor._boxconv
            if state.owner is not self.owner:
                raise Fallback("a map belongs to another pass")
            if self.kind is None:
                self.kind = state.kind
            if state.node is not None:
                if state.family is not None and state.family.pixels is not None:
                    raise Fallback("a map was expanded already")
                if state.is_inference != self.inference:
                    raise Fallback("inference mode began or ended after a map was made")
                return self._note(
                    state.node, None, (_MAP, state.layout, state.node.op.channel_axis)
                )
            tensor = tensor if state.original is None else state.original
            if state.lineage is not None:
                origin = lineage.after(state.lineage, self.owner.writes)
        elif type(tensor) not in PLAIN_TYPES:
            raise Fallback(f"an operand is a {type(tensor).__name__}")
        if (
            not tensor.is_cpu
            or tensor.is_nested
            or tensor.layout is not torch.strided
            or tensor.is_neg()
        ):
            raise Fallback("an operand is sparse, lazily negated, or not on the CPU")
        kind = _PLAIN if origin is None else _FROM_INPUT
        return self._note(tensor, origin, (kind, tensor.shape, tensor.stride(), tensor.dtype))

    def _note(self, given: Any, origin: int | None, description: Description) -> Description:
        self.given.append(given)
        self.lineages.append(origin)
        self.descriptions.append(description)
        return description


def _by_rule(own: "Pass", rule: Rule, call: Call) -> Any:
    if reason := obstacle():
        if reason is AUTOCAST and rule.enters:
            own.warn_of_dense("under autocast")
        raise Fallback(reason)
    grad_is_on = torch.is_grad_enabled()
    if not own.body.gi_running or (grad_is_on and own.is_in_checkpoint()):
        raise Fallback("it is in a checkpoint, or the pass has ended")
    memory = own.memory and own.checkout()
    try:
        if rule.enters:
            own.since_convolution = 0
            call, rule = _entering(own, rule, call, memory)
        func, args, kwargs = call
        key, operands = [func, torch.get_default_dtype(), *kwargs], _Operands(own)
        describe((*args, *kwargs.values()) if kwargs else args, key, operands.add)
        op = op_for(tuple(key), rule, call, operands.descriptions)
        first = operands.tensors[0]
        if type(op) is Argument:
            return first
        writes = rule.writes or bool(kwargs.get("inplace"))
        if writes or rule.views:
            views.check_aliasing(first, bool(args) and args[0] is first, writes)
        learns = grad_is_on and _learns(operands.tensors)
        if rule.views:
            ops = op if isinstance(op, list) else [op]
            return views.take(call, first, [_node(own, x, operands, learns, memory) for x in ops])
        node = _node(own, op, operands, learns, memory)
    except BAD_ARGUMENTS as error:
        raise Fallback(f"the rule does not take these arguments: {error}") from None
    if op.then is not None:
        return _plain_result(own, rule, call, operands, node)
    if learns and node.palette.table.requires_grad:
        repeat = gradients.repeater(rule.repeat, call, writes)
        output = gradients.record(own.exposed, repeat, operands.tensors, node, writes)
    elif not writes:
        output = placeholders.like(op.layout, operands.inference)
    if writes:
        first._boxconv.rewrite(node)  # type: ignore[attr-defined]
        return first
    own.adopt(output, operands.kind).hold(node, op.layout, operands.inference)
    if rule.empty_results:
        return output, *(op.layout.new_empty(0, device="cpu"),) * rule.empty_results
    return output


def _entering(own: "Pass", rule: Rule, call: Call, memory: Any) -> tuple[Call, Rule]:
    """What a convolution may have to do before it is recorded."""
    input = call.args[0] if call.args else None
    if memory is not None and is_compressed(input) and input._boxconv.node.memory is not memory:  # type: ignore[union-attr]
        kind = input._boxconv.kind  # type: ignore[union-attr]
        if kind is None:  # it becomes the input of a frame
            make_plain(input)  # type: ignore[arg-type]
    if rule.rewrite is None:
        return call, rule
    func, args = rule.rewrite(own.pixels_of, *call.args, **call.kwargs)
    return Call(func, args, {}), RULES[func]


def _learns(tensors: list[Tensor]) -> bool:
    learning = [tensor for tensor in tensors if tensor.requires_grad]
    if any([tensor.is_leaf and 0 in tensor.stride() for tensor in learning]):
        raise Fallback("an expanded leaf needs a gradient for each of its copies")
    return bool(learning)


def _node(own: "Pass", op: Op, operands: _Operands, learns: bool, memory: Any) -> Any:
    if not (learns or op.runs_at_once):
        return own.recorder.record(op, operands.given, operands.lineages, memory)
    if memory is not None and memory.tolerance and not learns:
        raise Fallback("a memory cannot keep it")
    return own.recorder.run_at_once(op, operands.given, learns)


def _plain_result(own: "Pass", rule: Rule, call: Call, operands: _Operands, node: Any) -> Tensor:
    output = node.op.then(own.recorder.computed(node).table)
    if output.requires_grad:
        repeat = gradients.repeater(rule.repeat, call, False)
        output = gradients.record(own.exposed, repeat, operands.tensors, output, False)
    if operands.kind is not None:
        subclasses.dress(output, operands.kind)
    elif own.tolerance and (origin := lineage.of_map(node)) is not None:
        own.adopt(output, None).lineage = (
            hash((origin, node.op)) if origin != lineage.UNKNOWN else origin
        )
    return output


def _by_torch(own: "Pass", call: Call) -> Any:
    tensors, ours, originals = tensors_in(call.args, call.kwargs), [], {}
    lineages: dict[int, int] = {}
    for tensor in tensors:
        if (state := vars(tensor).get(STATE)) is None:
            continue
        if state.original is None:
            ours.append(make_plain(tensor))
        else:
            originals[id(tensor)] = state.original
        if state.lineage is not None:
            lineages[id(originals.get(id(tensor), tensor))] = state.lineage
    if originals:
        call = call.replacing(lambda x: originals.get(id(x), x))
    if call.func == _GRAD_FN and tensors[0] in own.exposed:
        own.exposed.node_was_seen = True
    own.since_convolution += 1
    if not own.is_open or obstacle() or own.is_in_checkpoint():
        return call.completed().run()
    call = call.completed()
    origin = lineage.of_results(call, lineages) if lineages else None
    result = _with_our_gradients(call).run()
    results = [
        x for x in (result if isinstance(result, tuple | list) else (result,)) if type(x) is Tensor
    ]
    given = {*map(id, tensors), *map(id, originals.values())}
    if origin is not None:
        written = [x for x in results if id(x) in given] + tensors[:1] * (
            call.func is Tensor.__setitem__
        )
        if written:
            own.writes = lineage.after(origin, own.writes)
        lineages |= dict.fromkeys(map(id, (*results, *written)), origin)
        for tensor in tensors:
            if id(tensor) in originals:
                vars(tensor)[STATE].lineage = lineages.get(id(originals[id(tensor)]))
    # A later convolution may make a map of these again, if the pass sees it.
    is_watching = own.since_convolution <= costs.LONGEST_WATCH
    fresh = [x for x in results if id(x) not in given and not x.requires_grad]
    for tensor in *ours, *fresh:
        if type(tensor) is Tensor and (
            id(tensor) in lineages or (is_watching and is_image(tensor))
        ):
            own.adopt(tensor, None).lineage = lineages.get(id(tensor))
    return result


def _with_our_gradients(call: Call) -> Call:
    """A convolution that learns, and gains nothing from repeats, may still from `BoxletConv2d`."""
    tensors = tensors_in(call.args, call.kwargs) if call.func is torch.conv2d else ()
    if needs_gradient(*tensors) and all(type(x) in PLAIN_TYPES for x in tensors):
        return call._replace(func=boxlet_conv2d)
    return call


def _profiled(own: "Pass", rule: Rule | None, call: Call) -> Any:
    name = getattr(call.func, "__name__", str(call.func))
    if name in ("__get__", "__set__"):
        name = getattr(call.func.__self__, "__name__", name)
    record, tensors = profiling.Record(name.partition(".")[0].strip("_")), tensors_in(*call[1:])
    meets_a_map, convolves = any(map(is_compressed, tensors)), rule is not None and rule.enters
    result, record.reason = profiling.charge(record, _take, own, rule, call)
    if convolves and len(tensors) > 1 and (output := tensors_in([result], {})[0]).dim() == 4:
        input, weight = tensors[:2]
        transposed = "transpose" in record.operation or len(weight) != output.shape[1]
        positions = (input if transposed else output).shape
        record.work = weight.numel() * positions[0] * positions[2] * positions[3]
        record.work_left += record.work if record.reason else 0
    if meets_a_map or convolves:
        record.expanded = record.reason is not None and meets_a_map
        for listener in list(profiling.listeners):
            listener(record)
    return result
