"""Compiling changes the time that a receiver takes, and nothing else."""

import copy
import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from tests.support import EXTENDING, QUIET, SMALL_FLAGS, TINY_FIT, weights, write_examples
from tests.support import unfold as command
from unfold.compile import kernels
from unfold.errors import InputWarning
from unfold.evaluation.under_test import DENSE, inputs_for
from unfold.io.checkpoint import load_receiver
from unfold.io.export import export
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario
from unfold.receivers.losses import total
from unfold.receivers.mp_gamp import denoiser, fused
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.registry import ModelSpec

pytestmark = [
    pytest.mark.heavy,
    pytest.mark.usefixtures("in_scratch_folder"),
    pytest.mark.filterwarnings("error:.*runs? eager"),  # or a failure to compile would pass for agreement
]


def signal_for(model, scenario, count):
    simulator = Simulator(scenario)
    draw = simulator.sampled if model.reads == "samples" else simulator.burst
    return torch.cat([draw(index)[0] for index in range(count)]), simulator.codes


def assert_same(first, second):
    assert first.active.any()
    assert torch.equal(first.symbols, second.symbols)
    torch.testing.assert_close(first.probabilities, second.probabilities, atol=0.02, rtol=0)
    torch.testing.assert_close(first.confidence, second.confidence, atol=0.02, rtol=0)


@pytest.fixture(scope="module", autouse=True)
def compiled_unrolled():
    """Its first call builds the kernel, which the cache then holds."""
    model = unfold.load_model("unrolled", compile=True)
    model(*unfold.simulate()[:2])
    return model


@pytest.fixture
def new_process():
    """A process tries to load each kernel only once."""
    kernels._kernel.cache_clear()
    yield
    kernels._kernel.cache_clear()


@pytest.fixture
def no_compiler(monkeypatch, new_process):
    monkeypatch.setenv("CXX", "absent++")


@pytest.mark.parametrize("name", ["unrolled", "refined", "whole"])
def test_decisions_are_eagers_with_two_workers_and_a_last_smaller_batch(name, two_threads):
    eager, compiled = (unfold.load_model(name, compile=each) for each in (False, True))
    signal, codes = signal_for(eager, Scenario(), 5)
    assert_same(unfold.detect(signal, codes, compiled, 2), unfold.detect(signal, codes, eager, 2))
    assert compiled.scripted is not None
    assert compiled.state_dict().keys() == eager.state_dict().keys()


@pytest.mark.parametrize("link", [{"devices": 7, "activity": 0.3}, {"devices": 90, "frames": 12}, {"activity": 0.3}])
def test_one_kernel_serves_any_count_of_devices_frames_and_slots(link, compiled_unrolled, monkeypatch):
    y, codes, _ = unfold.simulate(Scenario(**link), bursts=3)
    expected = unfold.detect(y, codes, "unrolled")
    monkeypatch.setattr(denoiser, "likelihoods", lambda *_: pytest.fail("the kernel was not used"))
    monkeypatch.setattr(kernels, "_build", lambda *_: pytest.fail("it compiled again"))
    assert_same(unfold.detect(y, codes, compiled_unrolled), expected)


def inputs_of(one, slots):
    entries = (2, 7, 16, slots, 16)
    inputs = [one.constants.values(), one.levels, one.source, one.linked, torch.randn(entries), torch.randn(entries)]
    inputs += [torch.rand(2, 16, slots, 16) + 0.5, torch.rand(4, 2, 1, 2, 1, 1, slots, 16) + 0.1]
    inputs += [torch.rand(4, *entries) + 0.1, torch.randn(2, 6, 112, slots), torch.randint(48, (2, 16, slots))]
    return [*inputs, torch.empty(48, 0)]


@pytest.mark.parametrize("slots", [1, 2, 3, 7, 8, 9, 17, 40])
def test_the_kernel_is_the_eager_denoiser(slots, compiled_unrolled):
    one = compiled_unrolled.network.layers[0].denoiser
    arguments = one.sweeps, inputs_of(one, slots)
    torch.testing.assert_close(one.fused(*arguments), denoiser.denoise(*arguments), atol=2e-3, rtol=2e-3)


def test_inputs_of_another_type_run_eager(compiled_unrolled):
    """Autocast narrows some of them, which a kernel would read past the end of."""
    one = compiled_unrolled.network.layers[0].denoiser
    inputs = inputs_of(one, 13)
    inputs[6] = inputs[6].bfloat16()
    torch.testing.assert_close(one.fused(one.sweeps, inputs), denoiser.denoise(one.sweeps, inputs), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["mrf-mp-gamp", "convsbl-gamp+mp"])
@torch.no_grad()
def test_the_papers_receivers_decide_as_eager_ones(name):
    simulator = Simulator(Scenario(devices=6, activity=0.5, on_grid=True, snr_db=10))
    tested = DENSE[name](simulator.scenario, iterations=20)
    inputs = inputs_for(tested, simulator, [0], simulator.burst(0))
    expected, calls = tested.receiver(*inputs), sum(kernels._kernel.cache_info()[:2])
    tested.receiver.compile_kernels()
    assert_same(tested.receiver(*inputs), expected)
    assert sum(kernels._kernel.cache_info()[:2]) > calls


def test_a_loaded_kernel_leaves_nothing_in_the_temporary_folder(compiled_unrolled):
    """Linux lists the files that a process has loaded."""
    maps = Path("/proc/self/maps")
    if not maps.exists():
        pytest.skip("needs /proc")
    libraries = [line for line in maps.read_text().splitlines() if "/aotinductor/" in line]
    assert libraries and all(line.endswith("(deleted)") for line in libraries)


def test_the_cache_needs_no_compiler(no_compiler):
    assert unfold.load_model("unrolled", compile=True)(*unfold.simulate(Scenario(devices=50))[:2]).active.any()
    assert kernels._kernel.cache_info().currsize == 1  # it asked for the kernel, and a warning would have been an error


@pytest.mark.parametrize("fault", ["absent", "failing", "damaged", "broken"])
def test_without_a_kernel_it_warns_and_runs_eager(fault, new_process, tmp_path, monkeypatch):
    built = list(kernels.cache_folder().glob("*.pt2"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if fault == "absent":
        monkeypatch.setenv("CXX", "absent++")
    elif fault == "failing":
        monkeypatch.setattr(kernels.pickle, "dumps", lambda _: b"")
    elif fault == "damaged":
        kernels.cache_folder().mkdir()
        for path in built:
            (kernels.cache_folder() / path.name).write_bytes(path.read_bytes()[:1000])
    else:
        kernels.cache_folder().touch()  # a file, where the folder should be
    named = f"({'|'.join(path.name for path in built)}) could not be"
    model, (y, codes, _) = unfold.load_model("unrolled", compile=True), unfold.simulate()
    with pytest.warns(InputWarning, match=r"absent\+\+ was not found" if fault == "absent" else named):
        detection = unfold.detect(y, codes, model)
    if fault == "failing":
        (log,) = kernels.cache_folder().iterdir()
        assert "EOFError" in log.read_text(encoding="utf-8")
    assert_same(detection, unfold.detect(y, codes, "unrolled"))


def test_a_compiled_model_follows_its_weights_and_precision():
    y, codes, _ = unfold.simulate()
    eager, compiled = (unfold.load_model("unrolled", compile=each) for each in (False, True))
    for model in (eager, compiled):
        model.load_state_dict({key: 0.7 * value for key, value in model.state_dict().items()})
    assert_same(compiled(y, codes), eager(y, codes))
    y, codes = y.to(torch.complex128), codes.to(torch.complex128)
    assert torch.equal(compiled.double()(y, codes).channel, eager.double()(y, codes).channel)


def test_a_compiled_model_copies_and_exports_as_an_eager_one(compiled_unrolled):
    y, codes, _ = unfold.simulate()
    eager, spec = load_receiver("unrolled")
    assert torch.equal(copy.deepcopy(compiled_unrolled)(y, codes).channel, eager(y, codes).channel)
    export(compiled_unrolled, spec, Path("model.pt"))
    symbols = torch.jit.load("model.pt")(torch.view_as_real(y), torch.view_as_real(codes))[1]
    assert torch.equal(symbols, eager(y, codes).symbols)


@pytest.mark.parametrize("scripts", [True, False])
def test_a_users_denoiser_still_runs(scripts):
    write_examples(EXTENDING)
    text = Path("my_layers.py").read_text(encoding="utf-8")
    Path("my_layers.py").write_text(text if scripts else text.replace("self.denoise(", "super().forward("), "utf-8")
    eager = ModelSpec(network=NetworkConfig(denoiser="my_layers.py:Pooled")).build().eval().requires_grad_(False)
    compiled, (y, codes, _) = copy.deepcopy(eager), unfold.simulate()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        compiled.compile_kernels()
    assert any("cannot script it" in str(each.message) for each in caught) != scripts
    assert_same(compiled(y, codes), eager(y, codes))


def test_the_commands_take_the_flag(capsys, unrendered_sweeps):
    def outputs(name, *flags):
        command("detect", "a.npz", f"--out={name}.npz", *flags)
        command("listen", "air.sigmf-meta", "--codes=air.codes.npz", f"--out={name}.csv", *flags)
        command(
            "sweep", *SMALL_FLAGS, "--receivers=[refined]", "--values=[0]", "--max_bursts=4", f"--out={name}", *flags
        )
        tables = [Path(file).read_text(encoding="utf-8") for file in (f"{name}.csv", f"{name}/results.csv")]
        packets, (point,) = (list(csv.DictReader(text.splitlines())) for text in tables)
        assert packets
        return np.load(f"{name}.npz")["symbols"].tolist(), [row["payload"] for row in packets], point["ser_errors"]

    command("simulate", *SMALL_FLAGS, "--out=a.npz")
    air = ["--scenario.frames=3", "--scenario.prefix=112", "--seconds=0.03", "--packets_per_second=200"]
    command("simulate", *air, "--scenario.ebn0_db=36", "--out=air.sigmf-meta")
    kernels.announce.cache_clear()
    assert outputs("eager") == outputs("compiled", "--compile")
    said = capsys.readouterr().err
    assert "Compiling RefinedReceiver" in said
    assert "Compiling SoftIc" in said


@pytest.mark.parametrize("checkpointing", [False, True])
def test_training_has_eagers_gradients_for_any_batch(checkpointing, compiled_unrolled, monkeypatch):
    eager = ModelSpec(network=NetworkConfig(layers=3, checkpointing=checkpointing)).build()
    compiled = copy.deepcopy(eager)
    compiled.compile_training()
    for devices, bursts in [(40, [0, 1]), (9, [2, 3, 4]), (40, [5])]:
        batch = Simulator(Scenario(devices=devices, activity=0.2)).bursts(bursts)
        theirs = torch.autograd.grad(total(eager.losses(*batch)), [*eager.parameters()])
        with monkeypatch.context() as patch:
            patch.setattr(denoiser, "likelihoods", lambda *_: pytest.fail("the kernels were not used"))
            ours = torch.autograd.grad(total(compiled.losses(*batch)), [*compiled.parameters()])
        # Eager's own gradients move by up to 2e-4 when the last bit of y changes.
        torch.testing.assert_close(ours, theirs, atol=5e-4, rtol=1e-2)
        monkeypatch.setattr(kernels, "_build", lambda *_: pytest.fail("it compiled again"))


def test_frozen_layers_need_no_gradient_kernel_and_may_thaw(compiled_unrolled, monkeypatch):
    eager, compiled = (unfold.load_model("unrolled") for _ in range(2))
    compiled.compile_training()
    batch = Simulator(Scenario()).bursts([0])
    with monkeypatch.context() as patch:
        patch.setattr(fused.Differentiable, "apply", lambda *_: pytest.fail("frozen layers took the gradient's path"))
        compiled.losses(*batch)
    ours, theirs = (
        torch.autograd.grad(total(model.requires_grad_().losses(*batch)), [*model.parameters()])
        for model in (compiled, eager)
    )
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-2)  # thawed, they run the gradient's kernel


def test_a_run_may_resume_compiled_and_needs_no_compiler(tiny_run, no_compiler):
    resume = ["fit", f"--ckpt_path={tiny_run}/checkpoints/last.ckpt", *QUIET, "--trainer.max_epochs=3"]
    command(*resume, "--run_name=eager")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*run eager")
        command(*resume, "--model.compile=true", "--run_name=compiled")
    torch.testing.assert_close(weights("runs/compiled"), weights("runs/eager"), atol=1e-4, rtol=0)
    assert "compile: true" in Path("runs/compiled/config.yaml").read_text(encoding="utf-8")


def test_a_model_without_kernels_says_that_it_trains_eager(capsys):
    command("fit", *SMALL_FLAGS, *TINY_FIT[3:], *QUIET, "--model.kind=refined", "--model.compile=true")
    assert "trains eager" in capsys.readouterr().err
