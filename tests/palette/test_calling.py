"""An accelerated model is right however it is called, and its caller gets plain tensors."""

import copy
import functools
import gc
import inspect
import io
import types

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from masks import MASK, Block, Net, compare, compressed, seeded
from passes import assert_same, flat, learned, loss_of, watching
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval

import boxconv

pytestmark = pytest.mark.usefixtures("one_thread")


class Latents:
    """No pytree, so nothing can find its maps by walking the result."""

    def __init__(self, moments):
        self.mean, log_variance = moments.chunk(2, 1)
        self.std = (0.5 * log_variance).exp()


class Learner(Net):
    """Its methods call its parts, and never `forward`."""

    def training_step(self, batch, batch_idx=0):
        x, labels = batch
        scores = self.head(self.forward_features(x))
        return {"loss": F.cross_entropy(scores, labels), "scores": scores}

    def forward_features(self, x):
        return self.body(self.stem(x))

    @torch.no_grad()
    def encode(self, x):
        return Latents(self.forward_features(x))

    @torch.inference_mode()
    def predict(self, frames):
        x = torch.as_tensor(frames).permute(0, 3, 1, 2) / 255
        return self.head(self.forward_features(x)).numpy()

    def stream(self, frames):
        for x in frames:
            yield self.body(self.stem(x))

    def functional(self, x):
        x = F.conv2d(x, self.stem.conv.weight).relu()
        return F.conv2d(x, self.body.conv.weight)


def test_a_training_step():
    def use(model):
        # Before a norm, most of a gradient cancels, and float32 would leave few digits of it.
        optimizer = torch.optim.SGD(model.double().train().parameters(), lr=0.1)
        for _ in range(2):
            optimizer.zero_grad()
            result = model.training_step((MASK.double(), MASK[:, 0].long()), batch_idx=1)
            result["loss"].backward()
            optimizer.step()
        return result, learned(model), model.state_dict()

    compare(use, Learner, convolutions=2)  # what follows a part's plain result runs dense


@pytest.mark.parametrize(("method", "convolutions"), [("forward_features", 2), ("functional", 0)])
@torch.no_grad()
def test_a_method_gains_in_the_parts_that_it_calls(method, convolutions):
    compare(lambda model: getattr(model, method)(MASK), Learner, convolutions)


def test_a_method_that_returns_an_object_with_maps():
    compare(lambda model: vars(model.encode(MASK)), Learner, convolutions=2)


def test_a_method_from_bytes_to_an_array():
    frames = (MASK.permute(0, 2, 3, 1).numpy() * 255).astype(np.uint8)

    def use(model):
        scores = model.predict(frames)
        assert type(scores) is np.ndarray
        return torch.from_numpy(scores)

    compare(use, Learner)


@torch.no_grad()  # or what follows a part's plain result would run dense
def test_a_generator_leaves_no_pass_open_while_it_waits():
    def use(model):
        return [(y, type(y), F.conv2d(MASK, model.stem.conv.weight)) for y in model.stream([MASK])]

    compare(use, Learner, convolutions=2)


def test_methods_still_describe_themselves():
    """Trainers choose a method's arguments by its signature."""

    def use(model):
        method = model.training_step
        described = method.__name__, str(inspect.signature(method)), inspect.getfullargspec(method)
        with torch.no_grad():
            return repr(described), method((MASK, MASK[:, 0].long()))

    compare(use, Learner)


@pytest.mark.parametrize(
    "part",
    [
        lambda model: model.stem,
        lambda model: model.stem.conv,
        lambda model: model.stem.forward,
        lambda model: copy.deepcopy(model.stem),
    ],
    ids=["block", "convolution", "forward", "copied"],
)
def test_a_part_called_alone(part):
    def use(model):
        y = part(model)(MASK)
        return y, torch.autograd.grad(loss_of(y), model.stem.conv.weight, allow_unused=True)

    compare(use, convolutions=1)


@pytest.mark.parametrize("memory", [0, 2**24])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
def test_a_layer_that_is_replaced_later(mode, memory):
    first = nn.Sequential(nn.Conv2d(MASK.shape[1], 32, 3), nn.ReLU())
    model = boxconv.accelerate(nn.Sequential(first, nn.Conv2d(32, 32, 3)), memory=memory)
    for _ in range(2):
        first[0] = None  # so that the new layer may get the old one's address
        first[0] = nn.Conv2d(MASK.shape[1], 32, 5)
        with mode(), watching() as steps:
            found = model(MASK)
            assert_same(found, boxconv.revert(copy.deepcopy(model))(MASK))
        layers = [step for step in steps if step.work]
        assert len(layers) == 2 and all(0 < step.work_left < step.work / 2 for step in layers)
        assert (layers[0].new is not None) == (memory > 0 and mode is torch.no_grad)


@torch.no_grad()
def test_parts_in_another_model():
    compare(lambda model: nn.Sequential(model.stem, model.body)(MASK), convolutions=2)


def test_a_method_of_a_model_that_nothing_else_holds():
    expected = vars(seeded(Learner).encode(MASK))
    with watching() as steps:
        found = boxconv.accelerate(seeded(Learner)).encode(MASK)
        encode = boxconv.accelerate(seeded(Learner)).encode
        gc.collect()
        later = encode(MASK)
    assert_same([vars(found), vars(later)], [expected] * 2)
    assert compressed(steps) == 4


class Fusable(Block):
    def forward_fuse(self, x):
        return self.conv(x).relu()


class Wrapper(nn.Module):
    """Predicts with a copy of its model, into whose convolutions it has folded the norms."""

    def __init__(self):
        super().__init__()
        self.model, self.fused = Net(Fusable), []

    def __call__(self, x):
        return self.predict(x)

    def predict(self, x):
        if not self.fused:
            self.fused.append(copy.deepcopy(self.model))
            for m in self.fused[0].stem, self.fused[0].body:
                m.conv = fuse_conv_bn_eval(m.conv, m.norm)
                del m.norm
                m.forward = m.forward_fuse
        return self.fused[0](x)


@pytest.mark.parametrize("part", ["", "model"])
def test_a_wrapper_that_copies_and_fuses(part):
    def use(wrapper):
        first, second = wrapper(MASK), wrapper.predict(MASK)
        return first, second, wrapper.fused[0].stem(MASK), wrapper.model(MASK)

    compare(use, Wrapper, 10, lambda wrapper: boxconv.accelerate(wrapper.get_submodule(part)))


@pytest.mark.parametrize("then", [copy.deepcopy, boxconv.accelerate, boxconv.revert])
def test_a_forward_that_is_another_method_stays_so(then):
    plain, model = seeded(lambda: Net(Fusable)), boxconv.accelerate(seeded(lambda: Net(Fusable)))
    for m in plain.stem, model.stem:
        m.forward = m.forward_fuse
    with watching() as steps:
        assert_same(then(model)(MASK), plain(MASK))
    assert compressed(steps) == (0 if then is boxconv.revert else 3)


class Scan(torch.Tensor):
    """Each result takes the spacing of the first scan among its operands."""

    @classmethod
    def __torch_function__(cls, function, kinds, args=(), kwargs=None):
        result = super().__torch_function__(function, kinds, args, kwargs)
        operands = [y for x in args for y in (x if isinstance(x, list | tuple) else [x])]
        spacings = [vars(x)["spacing"] for x in operands if isinstance(x, Scan) and vars(x)]
        if isinstance(result, Scan) and spacings:
            result.spacing = spacings[0]
        return result


class Skipping(Net):
    def forward(self, x):
        y = self.stem(x)
        assert isinstance(y, type(x))
        return self.head(y + self.body(y)), torch.cat([y, x], 1)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_subclass_keeps_its_type_and_its_metadata(mode):
    def use(model):
        x = MASK.as_subclass(Scan)
        x.spacing = 0.5, 2.0
        with mode():
            outputs = model(x)
        assert [(type(y), y.spacing) for y in outputs] == [(Scan, (0.5, 2.0))] * 2
        if outputs[0].requires_grad:
            loss_of(outputs).backward()
        return outputs, learned(model)

    compare(use, Skipping)


class Clipped(torch.Tensor):
    @classmethod
    def __torch_function__(cls, function, kinds, args=(), kwargs=None):
        result = super().__torch_function__(function, kinds, args, kwargs)
        return result.clamp(-0.1, 0.1) if function is torch.conv2d else result


def test_a_subclass_that_changes_a_convolution_keeps_its_effect():
    plain, model = seeded(Net), boxconv.accelerate(seeded(Net))
    expected = plain(MASK.as_subclass(Clipped))
    assert not torch.allclose(expected, plain(MASK), atol=0.01)
    assert_same(model(MASK.as_subclass(Clipped)), expected)
    with watching() as steps:
        assert_same(model(MASK), plain(MASK))
    assert compressed(steps) == 3


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
@pytest.mark.parametrize("decomposed", [False, True])
def test_the_module_of_an_exported_program(decomposed):
    program = torch.export.export(seeded(Skipping), (MASK,))
    program = program.run_decompositions() if decomposed else program
    x = flat(*MASK.shape, dtype=MASK.dtype)
    compare(lambda module: [module(x), copy.deepcopy(module)(x)], program.module, convolutions=6)


class Scaled(Learner):
    scale = 1

    def forward(self, x):
        return super().forward(x) * self.scale

    def forward_features(self, x):
        return super().forward_features(x) * self.scale


def by_its_attributes(model):
    """As `nn.DataParallel` replicates."""
    clone = object.__new__(type(model))
    clone.__dict__ = model.__dict__.copy()
    return clone


def by_updating_attributes(model):
    clone = object.__new__(type(model))
    clone.__dict__.update(model.__dict__)
    return clone


def saved_and_loaded(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, saved_and_loaded, by_its_attributes, by_updating_attributes],
)
@torch.no_grad()
def test_a_changed_copy_runs_as_itself(duplicate):
    def use(model):
        twin = duplicate(model)
        twin.scale = 3
        return [(m(MASK), m.forward_features(MASK)) for m in (twin, model)]

    compare(use, Scaled, convolutions=10)


@pytest.mark.parametrize("method", ["forward", "forward_features"])
@torch.no_grad()
def test_the_first_call_of_a_changed_copy_is_of_a_method(method):
    def use(model):
        twin = copy.copy(model)
        twin.scale = 3
        return getattr(twin, method)(MASK)

    compare(use, Scaled, convolutions=3 if method == "forward" else 2)


@pytest.mark.parametrize("duplicate", [copy.copy, by_its_attributes])
def test_a_copy_outlives_its_original(duplicate):
    expected = seeded(Net)(MASK)
    twin = duplicate(boxconv.accelerate(seeded(Net)))
    gc.collect()
    with watching() as steps:
        assert_same(twin(MASK), expected)
    assert compressed(steps) == 3


def wrapped(model):
    forward = model.forward
    model.forward = functools.wraps(forward)(lambda x: forward(x) + 1)


def bound(model):
    model.forward = types.MethodType(lambda self, x: type(self).forward(self, x) + 1, model)


def partial(model):
    model.old_forward = model.forward
    model.forward = functools.partial(lambda self, x: self.old_forward(x) + 1, model)


@pytest.mark.parametrize("order", ["before", "after", "between"])
@pytest.mark.parametrize("patch", [wrapped, bound, partial])
@torch.no_grad()
def test_a_forward_that_is_set_on_the_instance(patch, order):
    expected, model = seeded(Net)(MASK) + 1, seeded(Net)
    if order != "before":
        boxconv.accelerate(model)
    patch(model)
    patched = model.forward
    if order != "after":
        boxconv.accelerate(model)
    with watching() as steps:
        assert_same(model(MASK), expected)
    assert compressed(steps) >= 2  # a later patch may bypass the root, and leave only its parts

    boxconv.revert(model)
    with watching() as steps:
        assert_same(model(MASK), expected)
    assert not steps and model.forward is patched


@torch.no_grad()
def test_revert_leaves_every_part_as_it_was():
    def attributes():
        return [(type(m), set(vars(m))) for m in model.modules()]

    model = seeded(Learner)
    before, expected = attributes(), model.forward_features(MASK)
    with watching() as steps:
        boxconv.accelerate(model).forward_features(MASK)
    assert compressed(steps) == 2

    with watching() as steps:
        assert_same(boxconv.revert(model).forward_features(MASK), expected)
    assert not steps and attributes() == before


def test_a_forward_that_is_bound_again_still_gains():
    """As Hugging Face's `prepare` and `unwrap_model` do."""

    def use(model):
        model.forward = types.MethodType(model.forward.__func__, model)
        return model(MASK), copy.deepcopy(model)(MASK), boxconv.revert(model)(MASK)

    compare(use, convolutions=6)


def test_a_wrapper_of_the_unbound_forward_survives_revert():
    def use(model):
        function = model.forward.__func__
        wrapper = functools.wraps(function)(lambda self, x: function(self, x) + 1)
        model.forward = types.MethodType(wrapper, model)
        return boxconv.revert(model)(MASK)

    assert_same(use(boxconv.accelerate(seeded(Net))), use(seeded(Net)))


@pytest.mark.parametrize("use", ["__call__", "forward", "forward_features"])
@pytest.mark.parametrize("then", [lambda clone: clone, saved_and_loaded, copy.deepcopy])
def test_a_clone_runs_and_saves_its_own_weights(use, then):
    def cloned(module):
        clone = by_its_attributes(module)
        clone._parameters = {k: nn.Parameter(2 * x) for k, x in module._parameters.items()}
        clone._modules = {name: cloned(part) for name, part in module._modules.items()}
        return clone

    expected = getattr(cloned(seeded(Learner)), use)(MASK)
    assert_same(getattr(then(cloned(boxconv.accelerate(seeded(Learner)))), use)(MASK), expected)


@pytest.mark.parametrize("memory", [0, 2**24])
def test_dill_stores_our_code_by_name(memory):
    dill, plain = pytest.importorskip("dill"), nn.Sequential(nn.Conv2d(1, 24, 3), nn.ReLU())
    stored = dill.dumps(boxconv.accelerate(copy.deepcopy(plain), memory=memory))
    with watching() as steps:
        assert_same(dill.loads(stored)(MASK), plain(MASK))
    assert compressed(steps) == 1 and len(stored) < len(dill.dumps(plain)) + 1000


@pytest.mark.parametrize("memory", [0, 2**24])
def test_torchs_restricted_loader_opens_a_whole_model(memory):
    plain = nn.Sequential(nn.Conv2d(1, 24, 3), nn.ReLU())
    torch.save(boxconv.accelerate(copy.deepcopy(plain), memory=memory), file := io.BytesIO())
    with torch.serialization.safe_globals([nn.Sequential, nn.Conv2d, nn.ReLU]):
        model = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    with watching() as steps:
        assert_same(model(MASK), plain(MASK))
    assert compressed(steps) == 1
