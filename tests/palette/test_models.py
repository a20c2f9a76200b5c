"""An accelerated model does all that it did before, with whatever else torch and boxconv offer."""

import copy
import dataclasses
import inspect
import io
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from passes import Network, assert_close, assert_same, flat, learned, loss_of, refusals, watching
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import _get_current_function_mode_stack
from torch.utils.flop_counter import FlopCounterMode

import boxconv
from boxconv import core
from boxconv.palette.acceleration import is_accelerated

pytestmark = [
    pytest.mark.usefixtures("small_maps"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated"),
]
X = flat(2, 2, 12, 14)


def compare(use, between=None, make=None):
    """The steps of `use(model)`, which gives the same with and without `accelerate`."""

    def run(prepare):
        torch.manual_seed(0)
        return use(prepare((make() if make else Network(between)).eval()))

    expected = run(lambda model: model)
    with watching() as steps:
        assert_same(run(boxconv.accelerate), expected)
    return steps


def stayed(steps):
    return bool(steps) and not refusals(steps)


def with_numpy(model, x):
    x = x.detach()
    part = x[:, :2]
    x.numpy()[0] += 1
    return torch.cat([part, torch.tensor(np.asarray(x[:, 2:]))], 1)


def with_a_mode_of_its_own(mode):
    def between(model, x):
        part, doubled = x[:, :, 1:], 2 * x
        with mode():
            y = model.middle(x)
            copy = doubled.clone()
        return y[:, :, 1:] + part + copy[:, :, 1:]

    return between


def in_another_thread(model, x):
    with ThreadPoolExecutor(1) as pool:
        return x + pool.submit(torch.no_grad()(lambda: x[:, :1] * 2)).result().clone()


def assigned_to_data(model, x):
    holder = torch.empty(0, dtype=x.dtype)
    holder.data = x
    return holder


def joined_and_then_overwritten(model, x):
    row = torch.ones(2, 2, 1, 14, dtype=x.dtype)
    joined = torch.cat([x[:, :2], row.expand(-1, -1, 12, -1)], 1)
    row.zero_()
    return model.middle(joined)


class Tagged(torch.Tensor):
    pass


BETWEEN = [
    with_numpy,
    in_another_thread,
    assigned_to_data,
    joined_and_then_overwritten,
    with_a_mode_of_its_own(torch.inference_mode),
    with_a_mode_of_its_own(torch.no_grad),
    with_a_mode_of_its_own(lambda: torch.device("meta")),
    with_a_mode_of_its_own(lambda: FlopCounterMode(display=False)),
    lambda model, x: nn.functional.dropout(x) + nn.functional.dropout2d(x + 1),
    lambda model, x: x if x.mean() > 0 and len(repr(x)) else -x,
    lambda model, x: pickle.loads(pickle.dumps(x.detach())) + copy.deepcopy((x + 1).detach()),
    lambda model, x: torch.from_dlpack(x.detach()) + torch.as_tensor(x + 1) + (x + 2).data,
    lambda model, x: x.as_subclass(Tagged) + (x + 1),
    lambda model, x: (x + 1).detach().set_(x.detach() * 2) + 1,
    lambda model, x: nn.Parameter(x) + torch.ops.aten.relu(x + 1),
    lambda model, x: x + torch.jit.script(model.middle)(x),
    lambda model, x: x * torch.jit.script(nn.ReLU(inplace=True))(x := x - 0.1) + x,
]


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("between", BETWEEN)
def test_what_a_model_does_with_a_map(between, mode):
    def use(model):
        with mode():
            y = model(X)
        if y.requires_grad:
            loss_of(y).backward()
        return y, [
            x.clone(memory_format=torch.contiguous_format)
            for x in learned(model)[0]
            if x is not None
        ]

    assert compare(use, between)[0].reason is None


@dataclasses.dataclass
class Result:
    maps: dict


class Pair(Network):
    def forward(self, x, y, *, scale=1):
        self.kept = self.first(x)
        return Result({"sum": [self.kept + self.first(y) * scale], "part": self.kept[:, :2]})


@pytest.mark.parametrize("inside", [torch.enable_grad, torch.inference_mode])
def test_several_inputs_nested_outputs_and_a_kept_map(inside):
    class Decorated(Pair):
        forward = inside()(Pair.forward)

    def use(model):
        maps = model(X, y=X.flip(2), scale=2).maps
        with torch.inference_mode():
            maps["part"].add_(1)
        return maps, model.kept.detach(), model.forward(X, X).maps

    assert stayed(compare(use, make=Decorated))


def test_hooks_read_and_replace_maps():
    def use(model):
        seen = []
        model.register_forward_pre_hook(lambda _, args: args[0] * 2)
        model.first.register_forward_hook(lambda _, args, y: seen.append(y.detach()))
        model.middle.register_forward_hook(lambda _, args, y: y + 1)
        model.register_forward_hook(lambda _, args, y: {"y": y})
        return model(X), seen

    assert stayed(compare(use))


def test_sizes_weights_and_layouts_change():
    def use(model):
        outputs = [model(flat(n, 2, 9 + n, 20 - n)) for n in (1, 3)]
        model.middle[0].weight.data.mul_(2)
        return outputs, model(X), model.float().to(memory_format=torch.channels_last)(X.float())

    assert stayed(compare(use))


@pytest.mark.parametrize("x", [X[0], X[:0], X.bfloat16(), X.to(torch.complex128), X.to("meta")])
def test_inputs_that_run_dense(x):
    layer = nn.Conv2d(2, 3, 3, dtype=x.dtype, device=x.device)
    expected = layer(x)
    with watching() as steps:
        found = boxconv.accelerate(layer)(x)
    assert not any(step.entries for step in steps) and found.shape == expected.shape
    assert x.is_meta or torch.equal(found, expected)


def test_an_extension_can_read_a_map_after_data_ptr():
    def between(model, x):
        x = x.detach()
        assert x.data_ptr()
        return torch.from_dlpack(torch.utils.dlpack.to_dlpack(x))

    assert compare(lambda model: model(X), between)[0].reason is None


def test_fake_tensors():
    with FakeTensorMode():
        assert boxconv.accelerate(nn.Conv2d(2, 3, 3))(torch.ones(1, 2, 9, 9)).shape == (1, 3, 7, 7)


def test_subclasses_keep_their_type_and_are_compressed():
    assert stayed(compare(lambda model: model(X.as_subclass(Tagged))))
    tv_tensors = pytest.importorskip("torchvision.tv_tensors")
    assert stayed(compare(lambda model: model(tv_tensors.Image(X))))
    with tv_tensors.set_return_type("TVTensor"):
        assert stayed(compare(lambda model: model(tv_tensors.Image(X))))


def saved_and_loaded(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, saved_and_loaded])
@pytest.mark.parametrize("make", [Network, lambda: nn.Conv2d(2, 3, 3).double()])
def test_copies_are_accelerated(duplicate, make):
    def use(model):
        twin = duplicate(model)
        return twin.state_dict(), repr(twin), str(inspect.signature(twin.forward)), twin(X)

    assert stayed(compare(use, make=make))


def test_revert_and_a_second_accelerate():
    model = Network()
    assert boxconv.accelerate(boxconv.accelerate(model)) is model and isinstance(model, Network)
    assert type(boxconv.revert(model)) is Network
    assert b"boxconv" not in pickle.dumps(model)


def test_what_is_not_an_eager_model_is_refused():
    for model in torch.relu, torch.jit.script(nn.ReLU()):
        with pytest.raises(TypeError, match="model"):
            boxconv.accelerate(model)


def test_threads():
    def use(model):
        with ThreadPoolExecutor(3) as pool:
            return list(pool.map(model, [flat(1, 2, 10 + i, 12) for i in range(9)]))

    assert stayed(compare(use))


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_interrupted_pass_leaves_nothing_behind(error):
    def stop(model, x):
        model.kept, model.between = x, None
        raise error

    def use(model):
        with pytest.raises(error):
            model(X)
        assert not _get_current_function_mode_stack()
        return model(X), model.kept + 1

    assert stayed(compare(use, stop))


class Encoder(Network):
    def __init__(self):
        super().__init__()
        self.encoder = nn.TransformerEncoder(
            nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1
        )
        self.double()

    def forward(self, x):
        tokens = self.first(x).flatten(2).mT
        return self.encoder(tokens, src_key_padding_mask=torch.arange(168).expand(2, -1) > 99)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_a_transformer_keeps_its_fast_path_which_zeroes_the_padding():
    def use(model):
        with torch.no_grad():
            y = model(X)
        assert not y[:, 100:].any()
        return y

    assert compare(use, make=Encoder)[0].reason is None


def compiled(target, **options):
    return torch.compile(target, backend="eager", **options)


def compile_in_place(model):
    model.compile(backend="eager")
    return model


def with_compiled_part(model):
    model.middle = compiled(model.middle)
    return model


def accelerated_after_compiling_parts(model):
    model.middle = torch.compile(model.middle, backend="aot_eager", fullgraph=True)
    model.last.compile(backend="eager", fullgraph=True)
    return boxconv.accelerate(model) if is_accelerated(model) else model


def with_compiled_function(model):
    model.between = compiled(lambda model, x: x.sin() + 1)
    return model


def with_graph_break(model):
    model.between = lambda model, x: (torch._dynamo.graph_break(), model.middle(x))[1]
    return compiled(model)


@pytest.mark.parametrize(
    "tool",
    [
        lambda model: compiled(model, fullgraph=True),
        compile_in_place,
        with_compiled_part,
        accelerated_after_compiling_parts,
        with_compiled_function,
        with_graph_break,
        lambda model: boxconv.accelerate(compiled(model)),
        lambda model: torch.export.export(model, (X,)).module(),
        lambda model: torch.export.export(model, (X,), strict=True).module(),
        lambda model: torch.jit.trace(model, X),
        torch.fx.symbolic_trace,
        lambda model: boxconv.accelerate(torch.fx.symbolic_trace(model)),
    ],
)
def test_compilers_and_tracers(tool):
    def use(model):
        torch.compiler.reset()
        y = tool(model)(X.flip(3))
        return y, [x.contiguous() for x in torch.autograd.grad(loss_of(y), model.first[0].weight)]

    compare(use)


def test_fx_sees_the_same_graph():
    class Functional(nn.Conv2d):
        def forward(self, x, scale=2):
            return super().forward(x).relu() * scale

    plain = torch.fx.symbolic_trace(model := Functional(1, 1, 3)).code
    assert torch.fx.symbolic_trace(boxconv.accelerate(model)).code == plain


@pytest.mark.parametrize("threshold", [0, {"first.0": 0.3}, 0.01])
@pytest.mark.parametrize("mode", ["zeros", "reflect"])
def test_convert_in_either_order(threshold, mode):
    def make():
        model = Network().eval()
        model.first[0].padding_mode = model.middle[0].padding_mode = mode
        return model

    x = X + 0.1 * flat(*X.shape, seed=1)
    expected = boxconv.convert(make(), threshold)(x)
    for model in (
        boxconv.convert(boxconv.accelerate(make()), threshold),
        boxconv.accelerate(boxconv.convert(make(), threshold)),
    ):
        with watching() as steps:
            assert_same(model(x), expected)
        assert any(step.entries for step in steps) and (threshold == 0.01 or steps[-1].entries)
        assert_same(boxconv.revert(model)(x), make()(x))
        assert [type(m) for m in model.modules()] == [type(m) for m in make().modules()]


def test_a_bare_layer_is_converted_and_reverted():
    layer = boxconv.convert(boxconv.accelerate(nn.Conv2d(2, 3, 3)), 0.1)
    layer = saved_and_loaded(layer)
    assert is_accelerated(layer) and boxconv.thresholds(layer) == {"": 0.1}
    assert type(boxconv.revert(layer)) is nn.Conv2d


def test_a_layer_still_takes_impulses_or_boxlets():
    layer, x = boxconv.BoxletConv2d(1, 1, 31), flat(1, 1, 256, 256, dtype=torch.float32)
    expected = layer(x)
    with watching() as steps, torch.no_grad():
        assert_close(
            [boxconv.accelerate(layer)(y) for y in (x, boxconv.quantize(x))], [expected] * 2
        )
    assert ["impulses" in step.reason for step in steps] == [True]


def test_flat_training():
    def use(model):
        with boxconv.FlatTraining(boxconv.convert(model.train())) as training:
            for _ in range(2):
                (loss_of(model(X)) + training.penalty()).backward()
        return learned(model), torch.tensor(list(boxconv.thresholds(model).values()))

    assert compare(use)[0].reason is None


def test_calibrate():
    model = boxconv.accelerate(Network().eval())
    exact = model(X).detach()
    evaluate = torch.no_grad()(lambda model: -float((model(X) - exact).abs().mean()))
    found = boxconv.calibrate(model, evaluate, 0.01)
    assert is_accelerated(model) and evaluate(boxconv.convert(model, found)) >= -0.01


def test_without_the_core_it_warns_once_and_runs_dense(monkeypatch):
    monkeypatch.setattr(core, "library", None)
    monkeypatch.setattr(core, "load_error", "no core")
    core.warn_once.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not compare(lambda model: [model(X), model(X)])
    assert len(caught) == 1 and "no core" in str(caught[0].message)
