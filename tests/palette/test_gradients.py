"""Whoever asks for a gradient gets torch's, through the tables unless a map's own can be seen."""

import contextlib
import copy
import gc
import json
import sys
import weakref

import pytest
import torch
import torch.distributed as dist
from passes import (
    Network,
    assert_close,
    backward_ways,
    cancelled_to_zero,
    flat,
    learned,
    loss_of,
    refusals,
    watching,
)
from torch import nn
from torch.utils.checkpoint import checkpoint

import boxconv
from boxconv.palette.acceleration import is_accelerated
from boxconv.palette.ids import Ids

X = flat(2, 2, 12, 14)
TABLES, PIXELS, NEITHER = {"tables"}, {"pixels"}, set()


def step(model):
    loss_of(model(X)).backward()


def compare(use, ways, between=None):
    """`use(model)` gives the same with and without `accelerate`, and teaches the same."""
    plain, fast = Network(between), boxconv.accelerate(Network(between))
    plain.seen, fast.seen = [], []
    expected = use(plain), plain.seen, learned(plain)
    with backward_ways() as taken, watching() as steps:
        assert_close((use(fast), fast.seen, learned(fast)), expected)
    assert taken == ways
    return steps


pytestmark = pytest.mark.usefixtures("small_maps")


def test_a_training_loop_with_accumulation():
    def train(model):
        optimizer = torch.optim.SGD(model.parameters(), 1e-3, momentum=0.9, fused=True)
        for size in 12, 17, 9:
            optimizer.zero_grad()
            for seed in range(2):
                loss_of(model(flat(2, 2, size, 14, seed=seed))).backward()
            optimizer.step()
        return model.state_dict()

    assert not refusals(compare(train, TABLES))


@pytest.mark.parametrize("seed", range(4))
def test_float32_matches_float64_on_a_large_background(seed, small_maps):
    small_maps.close()
    x, results = flat(2, 2, 160, 200, seed=seed), []
    norm = [nn.BatchNorm2d(4), nn.InstanceNorm2d(4, affine=True), nn.GroupNorm(2, 4), nn.Tanh()][
        seed
    ]
    for model, dtype in (Network(), torch.float64), (boxconv.accelerate(Network()), torch.float32):
        model.middle[1], model.last[0] = copy.deepcopy(norm), nn.AvgPool2d(2)  # without kinks
        with backward_ways() as ways, watching() as steps:
            (model.to(dtype)(x.to(dtype)) - x[:, :1, 2:-2:2, 2:-2:2]).square().mean().backward()
        results.append([[value.float() for value in values] for values in learned(model)])
    assert ways == TABLES and not refusals(steps)
    assert_close(*results, tolerance=1e-5)


@pytest.mark.parametrize("frozen", ["first", "middle", "last"])
def test_frozen_layers(frozen):
    def use(model):
        getattr(model, frozen).requires_grad_(False).eval()
        step(model)

    assert not refusals(compare(use, TABLES))


def test_an_input_that_needs_a_gradient():
    def use(model):
        loss_of(model(x := X.clone().requires_grad_())).backward()
        return x.grad

    compare(use, NEITHER)


def test_gradients_of_named_parameters_twice():
    def use(model):
        loss, parameters = loss_of(model(X)), list(model.parameters())
        found = [torch.autograd.grad(loss, own, retain_graph=True)[0] for own in parameters]
        return cancelled_to_zero(found)

    compare(use, TABLES)


def doubled(model):
    def hook(gradient):
        model.seen.append(gradient)
        return 2 * gradient

    return hook


def hooked_before_use(model, x):
    x.register_hook(doubled(model))
    return model.middle(x)


def hooked_after_use(model, x):
    y = model.middle(x)
    x.register_hook(doubled(model))
    return y


def hooked_after_a_write(model, x):
    x = x + 1
    y = x + 2
    x[0, 0] *= 3
    x.register_hook(doubled(model))
    return x + y


def hooked_view(model, x):
    part = x[:, 1:2]
    y = model.middle(x) * part
    part.register_hook(doubled(model))
    return y


def hooked_base(model, x):
    y = model.middle(x[:, :, 1:])
    x.register_hook(doubled(model))
    return y


def hooked_gate(model, x):
    gate = x.mean((2, 3), keepdim=True)
    y = x * gate
    gate.register_hook(doubled(model))
    return y


def hooked_spread_gate(model, x):
    gate = x.mean((2, 3), keepdim=True).expand_as(x)
    gate.register_hook(doubled(model))
    return x * gate


def partly_without_gradient(model, x):
    with torch.no_grad():
        constant = x.clone() + x.flip(2)
        copy = x.clone()
    return model.middle(x) * constant * copy * x.detach()


def only_its_dtype(model, x):
    model.middle[0].weight.register_hook(doubled(model))
    unused = model.middle(x)
    return x.type_as(unused) + unused.new_ones(1)


def gradient_inside_the_pass(model, x):
    (slope,) = torch.autograd.grad(model.middle(x).square().mean(), x, retain_graph=True)
    return x * slope


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.view_as(x)

    @staticmethod
    def backward(ctx, gradient):
        return -gradient.clamp(-0.1, 0.1)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy(x.detach().numpy() ** 3)

    @staticmethod
    def backward(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient


class Doubling(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.mark_dirty(x)
        return x.mul_(2)

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient.clamp(-0.1, 0.1)


def dirty(model, x):
    x = x + 1
    before = x + 1
    assert Doubling.apply(x) is x
    return before * model.middle(x)


def checkpointed(reentrant):
    return lambda model, x: x.sin() + checkpoint(model.middle, x, use_reentrant=reentrant)


def written_through_a_view(model, x):
    x = x + 1
    y = x + 2
    x[:, 1:3, 2:].mul_(3)
    return x * y


INSIDE = {
    hooked_before_use: TABLES,
    hooked_after_use: PIXELS,
    hooked_after_a_write: TABLES,
    hooked_view: PIXELS,
    hooked_base: PIXELS,
    hooked_gate: PIXELS,  # a gate is a map too
    hooked_spread_gate: PIXELS,
    partly_without_gradient: TABLES,
    only_its_dtype: TABLES,
    gradient_inside_the_pass: PIXELS | TABLES,
    dirty: TABLES,
    written_through_a_view: TABLES,
    checkpointed(False): TABLES,
    checkpointed(True): TABLES,
    lambda model, x: model.middle(x) * Reversal.apply(x) + x: TABLES,
    lambda model, x: model.middle(x) * Cube.apply(x) + x: TABLES,
    lambda model, x: x.sin() + torch.vmap(torch.cos)(x): TABLES,
    lambda model, x: torch.func.grad(lambda y: (x * y * y).sum())(x + 1): TABLES,
}


@pytest.mark.parametrize("between", INSIDE)
def test_what_a_model_does_with_a_map(between):
    compare(step, INSIDE[between], between)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_functions_and_checkpoints_in_inference(mode):
    def between(model, x):
        x = Reversal.apply(x + 1) * Cube.apply(x + 2) + checkpointed(False)(model, x)
        return dirty(model, model.middle(x))

    compare(mode()(lambda model: model(X)), NEITHER, between)


def retained(model, feature, loss):
    feature.retain_grad()
    loss.backward()
    return feature.grad


def hooked(model, feature, loss):
    feature.register_hook(doubled(model))
    loss.backward()


def unhooked(model, feature, loss):
    feature.register_hook(doubled(model)).remove()
    loss.backward()


@pytest.mark.parametrize(
    ("ask", "ways"),
    [
        (retained, PIXELS),
        (hooked, PIXELS),
        (unhooked, TABLES),
        (lambda model, feature, loss: torch.autograd.grad(loss, feature), PIXELS),
        (lambda model, feature, loss: (loss.backward(inputs=[feature]), feature.grad), PIXELS),
        (lambda model, feature, loss: (loss + loss_of(feature)).backward(), TABLES),
    ],
)
def test_a_feature_map_after_the_pass(ask, ways):
    def use(model):
        features = []
        model.first.register_forward_hook(lambda module, args, output: features.append(output))
        loss = loss_of(model(X))
        return ask(model, features[0], loss)

    assert not refusals(compare(use, ways))


@pytest.mark.filterwarnings("ignore:.*backward hook")
@pytest.mark.parametrize(
    ("kind", "ways"),
    [
        ("backward_hook", NEITHER),
        ("full_backward_hook", TABLES),
        ("full_backward_pre_hook", TABLES),
    ],
)
def test_backward_hooks_of_modules(kind, ways):
    def use(model):
        for module in model.first[1], model.middle, model:
            getattr(module, f"register_{kind}")(lambda _, *gradients: model.seen.append(gradients))
        step(model)

    compare(use, ways)


def test_double_backward():
    def use(model):
        slopes = torch.autograd.grad(loss_of(model(X) ** 2), model.parameters(), create_graph=True)
        loss_of(slopes).backward()
        return cancelled_to_zero(slopes)

    compare(use, PIXELS | TABLES)


def test_torch_func():
    def use(model):
        def loss(parameters, x):
            return loss_of(torch.func.functional_call(model.eval(), parameters, x[None]))

        parameters = dict(model.named_parameters())
        per_sample = torch.vmap(torch.func.grad(loss), (None, 0))(parameters, X)
        return per_sample, torch.func.jvp(model, (X,), (X.sin(),))

    compare(use, NEITHER)


def test_a_batch_of_backward_passes():
    def use(model):
        y = model(X).mean((0, 2, 3))
        found = torch.autograd.grad(y, model.parameters(), torch.eye(3), is_grads_batched=True)
        return cancelled_to_zero(found)

    compare(use, PIXELS)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_around_the_model(reentrant):
    def use(model):
        scale = torch.ones((), requires_grad=True)
        y = checkpoint(lambda x, scale: model(x) * scale, X, scale, use_reentrant=reentrant)
        loss_of(y).backward()

    compare(use, TABLES)


def test_a_checkpoint_around_an_accelerated_part():
    def use(model):
        if is_accelerated(model):
            boxconv.accelerate(model.first)
        model.between = lambda model, x: x + checkpoint(model.first, X, use_reentrant=False)
        step(model)

    compare(use, TABLES)


def test_saved_tensors_on_the_side():
    def use(model):
        with torch.autograd.graph.save_on_cpu():
            step(model)

    assert not refusals(compare(use, TABLES))


def test_rounding_saved_tensors_leaves_the_places_of_maxima_alone():
    def rounded(x):
        return x.float().to(x.dtype) if x.is_floating_point() else x

    def gradient(model):
        with torch.autograd.graph.saved_tensors_hooks(rounded, lambda x: x):
            loss_of(model(X)).backward()
        return model.first[0].weight.grad

    assert_close(gradient(boxconv.accelerate(Network())), gradient(Network()), 1e-5)


@pytest.mark.parametrize("forward", [True, False])
def test_autocast(forward):
    def use(model):
        with torch.autocast("cpu"):
            with torch.autocast("cpu", enabled=forward):
                y = model.float()(X.float())
            loss_of(y).backward()
        return y

    compare(use, NEITHER if forward else PIXELS)


@pytest.mark.parametrize("options", [{"threshold": 0.3}, {"kernel_threshold": 0.002}])
def test_thresholds_keep_their_straight_through_gradient(options):
    def use(model):
        for layer in boxconv.convert(model).modules():
            if isinstance(layer, boxconv.BoxletConv2d):
                vars(layer).update(options)
        step(model)

    compare(use, TABLES)


@contextlib.contextmanager
def no_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def test_nothing_outlives_a_step(monkeypatch):
    made, start = [], Ids.__init__

    def note(ids, *args):
        start(ids, *args)
        made.append(weakref.ref(ids))

    monkeypatch.setattr(Ids, "__init__", note)
    with no_garbage_collector():
        for between in None, *INSIDE:
            model = boxconv.accelerate(Network(between))
            model.seen = []
            for use in step, torch.no_grad()(lambda model: model.first(X)), lambda m: m(X):
                use(model)
                assert made and not any(reference() for reference in made), between


def each_process(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), world_size=2, rank=rank)
    x = torch.rand(2, 2, 96, 96, dtype=torch.float64) if rank else flat(2, 2, 96, 96)
    results = []
    for model in Network(), boxconv.accelerate(Network()):
        parallel = nn.parallel.DistributedDataParallel(model)
        with backward_ways() as ways:
            with parallel.no_sync():
                loss_of(parallel(x)).backward()
            for _ in range(2):
                loss_of(parallel(x)).backward()
        results.append(learned(model))
    assert_close(*results)
    (folder / str(rank)).write_text(json.dumps(list(ways)))
    dist.destroy_process_group()


def test_two_processes_with_a_flat_batch_and_a_rough_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    # Not forked: a child cannot run autograd once some test has started its threads for a device.
    torch.multiprocessing.spawn(each_process, (tmp_path,), 2)
    assert [json.loads((tmp_path / rank).read_text()) for rank in "01"] == [["tables"], []]
