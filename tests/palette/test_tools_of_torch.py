"""`accelerate` leaves the rest of torch, and of the process, as it was."""

import copy
import gc
import inspect
import multiprocessing
import pickle
import random
import signal
import sys
import threading
import time
import weakref

import pytest
import torch
import torch.nn.functional as F
from masks import MASK, Net, compare, compressed, seeded
from passes import assert_same, learned, loss_of, watching
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import boxconv

pytestmark = [
    pytest.mark.usefixtures("one_thread"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated"),
]


@pytest.mark.filterwarnings("ignore:.*Profiler clears events")
@pytest.mark.parametrize("keep", [False, True], ids=["alone", "with a hook that keeps maps"])
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, torch.enable_grad])
def test_the_profiler_records_shapes(mode, keep):
    def use(model):
        kept = []
        if keep:
            model.stem.register_forward_hook(lambda _, args, y: kept.append(y))
        with torch.profiler.profile(record_shapes=True) as profile, mode():
            y = model.train(torch.is_grad_enabled()).double()(MASK.double())
            if y.requires_grad:
                loss_of([y, kept]).backward()
        assert any(event.input_shapes for event in profile.events())
        return y, kept, learned(model)

    compare(use)


def extractor_of(model):
    extraction = pytest.importorskip("torchvision.models.feature_extraction")
    return extraction.create_feature_extractor(model, {"stem": "early", "head": "late"})


class Moody(Net):
    """Its graphs for training and for evaluation differ."""

    def forward(self, x):
        return super().forward(x * 2 if self.training else x)


def test_a_feature_extractor_changes_its_graph_with_its_mode():
    def use(model):
        outputs = [model.eval()(MASK), model.train()(MASK), model.eval()(MASK)]
        twin = copy.deepcopy(model)
        outputs += [twin.train()(MASK), twin.eval()(MASK), model(MASK)]
        boxconv.revert(model)
        return outputs, model.train()(MASK), model.eval()(MASK)

    compare(use, lambda: extractor_of(Moody()), convolutions=18)


def test_a_feature_extractor_of_an_accelerated_model():
    def use(model):
        extractor = extractor_of(model).eval()
        return extractor.code, boxconv.accelerate(extractor)(MASK)

    plain = extractor_of(seeded(Moody)).eval()
    with watching() as steps:
        assert_same(use(boxconv.accelerate(seeded(Moody))), (plain.code, plain(MASK)))
    assert compressed(steps) == 3


def test_fx_runs_the_current_graph():
    def activate(model, name):
        for node in model.graph.nodes:
            if node.op == "call_method":
                node.target = name
        model.recompile()
        return model(MASK)

    def use(model):
        outputs = [model(MASK), activate(model, "tanh")]
        twin = copy.deepcopy(model)
        outputs += [twin(MASK), activate(twin, "sigmoid"), model(MASK)]
        boxconv.revert(model)
        return outputs, model(MASK), activate(model, "relu")

    compare(use, lambda: torch.fx.symbolic_trace(Net()), convolutions=15)


def test_the_class_is_the_users_own():
    subclasses = []

    class Base(Net):
        def __init_subclass__(cls, scale=1):
            cls.scale = scale
            subclasses.append(cls)

        def forward(self, x):
            return super().forward(x) * self.scale

    class Fourfold(Base, scale=4):
        pass

    def use(model):
        assert type(model) is Fourfold and type(model.head) is nn.Conv2d
        return model(MASK)

    compare(use, Fourfold)
    assert subclasses == [Fourfold]


def test_the_class_can_be_pickled():
    compare(lambda model: (pickle.loads(pickle.dumps(type(model))), model(MASK)))


class Exporting(Net):
    @torch.jit.export
    def features(self, x):
        return self.helper(self.stem(x))

    def helper(self, x):
        return self.body(x)


def test_scripting():
    def use(model):
        scripted = torch.jit.script(model)
        return scripted(MASK), scripted.features(MASK), model(MASK)

    compare(use, Exporting)  # what is scripted runs dense


@pytest.mark.parametrize("first", [True, False], ids=["parametrized first", "accelerated first"])
@pytest.mark.parametrize("root", [True, False], ids=["root", "part"])
def test_removing_a_parametrization(root, first):
    def layer_of(model):
        return model if root else model.stem.conv

    def make():
        model = nn.Conv2d(1, 24, 3) if root else Net()
        if first:
            parametrizations.weight_norm(layer_of(model))
        return model

    def use(model):
        layer = layer_of(model)
        if not first:
            parametrizations.weight_norm(layer)
        layer.parametrizations.weight.original0.data.mul_(2)
        before = model(MASK)
        parametrize.remove_parametrizations(layer, "weight")
        assert type(layer) is nn.Conv2d
        return before, model(MASK), model.state_dict()

    compare(use, make, convolutions=2 if root else 6)


@pytest.mark.parametrize("train", [False, True])
def test_a_dropped_model_is_freed(train):
    model = boxconv.accelerate(parametrizations.weight_norm(nn.Conv2d(1, 24, 3)))
    with watching() as steps, torch.set_grad_enabled(train):
        y = model(MASK)
    assert compressed(steps) == 1
    if train:
        y.sum().backward()
    references = [weakref.ref(x) for x in (model, type(model), *model.parameters())]
    del model, y, steps
    gc.collect()
    assert not any(reference() is not None for reference in references)


@pytest.mark.skipif("weight" not in inspect.signature(F.l1_loss).parameters, reason="old torch")
@pytest.mark.parametrize("of_maps", [False, True], ids=["plain tensors", "compressed maps"])
def test_a_loss_keeps_its_weight(of_maps):
    class Weighing(Net):
        def forward(self, x):
            y = super().forward(x)
            a = y if of_maps else torch.linspace(0, 1, y.numel()).view(y.shape)
            weight = torch.linspace(0, 1, y.numel()).view(y.shape) ** 4
            weight[..., 20:90, 30:70] = 50
            return y, F.l1_loss(a, -a, weight=weight), F.l1_loss(a, -a)

    def use(model):
        y, weighted, unweighted = model(MASK)
        assert abs(weighted - unweighted) > 0.005
        return y, weighted

    compare(use, Weighing)


def global_state():
    return (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch._C._is_torch_function_enabled(),
        torch._C._len_torch_function_stack(),
        torch._C._len_torch_dispatch_stack(),
        torch._C._dispatch_tls_local_include_set(),
        torch._C._dispatch_tls_local_exclude_set(),
    )


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends signals")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_ctrl_c_at_any_moment_leaves_nothing_behind(mode, monkeypatch, request):
    plain, model, moments = seeded(Net), boxconv.accelerate(seeded(Net)), random.Random(0)
    armed, interrupted, unraisable = False, 0, []

    def interrupt(*_):
        if armed:
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, interrupt)
    request.addfinalizer(lambda: signal.signal(signal.SIGALRM, previous))
    # Python drops an interrupt that lands in a finalizer.
    monkeypatch.setattr(sys, "unraisablehook", lambda info: unraisable.append(info.exc_type))

    with mode():
        expected, expected_stem, before = plain(MASK), plain.stem.conv(MASK), repr(global_state())
        for _ in range(3):
            start = time.perf_counter()
            model(MASK)
            seconds = time.perf_counter() - start
        for _ in range(150):
            try:
                armed = True
                signal.setitimer(signal.ITIMER_REAL, moments.uniform(1e-6, seconds))
                model(MASK)
                armed = False
            except KeyboardInterrupt:
                interrupted += 1
            finally:
                armed = False
                signal.setitimer(signal.ITIMER_REAL, 0)
            assert repr(global_state()) == before
            with watching() as steps:
                assert_same(plain.stem.conv(MASK), expected_stem)
                assert not steps
                assert_same(model(MASK), expected)
            assert compressed(steps) == 3
    assert interrupted and set(unraisable) <= {KeyboardInterrupt}


def test_ctrl_c_as_any_context_manager_ends_leaves_no_dispatch_key_behind():
    model = boxconv.accelerate(seeded(Net))
    expected, before = model(MASK), repr(global_state())

    def interrupt(frame, event, _):
        nonlocal exits_left
        if event == "call" and frame.f_code.co_name == "__exit__":
            exits_left -= frame.f_globals["__name__"] == "contextlib"
            if exits_left < 0:
                raise KeyboardInterrupt

    for exits in range(1000):
        exits_left = exits
        sys.setprofile(interrupt)
        try:
            result = model(MASK)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.setprofile(None)
        assert repr(global_state()) == before
    assert exits > 0
    assert_same(result, expected)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_fork_while_another_thread_is_in_a_pass():
    model, expected = boxconv.accelerate(seeded(Net)), seeded(Net)(MASK)
    started, stop, results = threading.Event(), threading.Event(), []

    def keep_busy():
        while not stop.is_set():
            results[:] = [model(MASK)]

    def child():
        torch.set_num_threads(1)  # as a DataLoader's workers do: OpenMP does not survive a fork
        with watching() as steps:
            assert_same(model(MASK), expected)
        assert compressed(steps) == 3

    model.stem.register_forward_hook(lambda *_: started.set())
    (thread := threading.Thread(target=keep_busy)).start()
    try:
        assert started.wait(60)
        model.stem._forward_hooks.clear()  # the event has a lock of its own
        for _ in range(10):
            (process := multiprocessing.get_context("fork").Process(target=child)).start()
            process.join(60)
            process.kill()
            assert process.exitcode == 0
    finally:
        stop.set()
        thread.join()
    assert_same(results, [expected])


class Dropping(Net):
    """Keeps its mode where `training` does not show it."""

    rate = 0.5

    def train(self, mode=True):
        self.rate = 0.5 if mode else 0.0
        return super().train(mode)

    def forward(self, x):
        return F.dropout(super().forward(x), self.rate)


@pytest.mark.parametrize("accelerated", [False, True])
def test_report_leaves_a_model_that_overrides_train_as_it_was(accelerated):
    def make():
        model = seeded(Dropping).train()
        model.stem.eval()
        return model

    def described(model):
        torch.manual_seed(0)
        return model.rate, [m.training for m in model.modules()], model(MASK), learned(model)

    model = boxconv.accelerate(make()) if accelerated else make()
    report = boxconv.report(model, MASK)
    assert sum(step.distinct is not None for step in report.steps) >= 3
    expected = described(make())
    with watching() as steps:
        assert_same(described(model), expected)
    assert compressed(steps) == (3 if accelerated else 0)


@pytest.mark.parametrize("accelerated", [False, True])
def test_report_on_an_exported_model(accelerated):
    model = torch.export.export(seeded(Net), (MASK,)).module()
    expected = model(MASK)
    report = boxconv.report(boxconv.accelerate(model) if accelerated else model, MASK)
    assert sum(step.distinct is not None for step in report.steps) >= 3
    assert report.accelerated_speedup and "`accelerate`" in str(report)
    with watching() as steps:
        assert_same(model(MASK), expected)
    assert compressed(steps) == (3 if accelerated else 0)
