"""Unfolded receivers on real paths: decoding, training, and a user's own stages."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from tests.support import QUIET, ROOT, assert_same_export, logged, python, weights, write_examples
from tests.support import unfold as command
from unfold.errors import InputError, InputWarning
from unfold.io.checkpoint import load_receiver
from unfold.io.export import RealPairs, _program, export
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.scenario import Scenario
from unfold.link.tasks import TASKS
from unfold.parts import Iterate, UnfoldedReceiver, bit_llrs
from unfold.receivers.losses import nmse
from unfold.receivers.registry import ModelSpec
from unfold.receivers.soft_ic import SoftIc
from unfold.receivers.textbook.lamp import Lamp, LampLayer
from unfold.sensing.paths.tuning import SILENT_LOGIT
from unfold.training import ReceiverModule

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_scratch_folder")]
LINK = {"devices": 6, "activity": 0.4, "frames": 4, "prefix": 64, "array_z": 2, "array_y": 2, "ebn0_db": 32}
LINK |= {"elevation_deg": 30, "spot_radius_km": 15, "clock_ppm": 2, "dilation": True}
SMALL_SPOT = Scenario(**LINK)
FIT = ["fit", *(f"--scenario.{key}={value}" for key, value in LINK.items()), "--run_name=run"]
FIT += ["--data.train_bursts=4", "--data.validation_bursts=1", "--data.batch_size=2", "--trainer.max_epochs=1"]
STAGES = """
import torch
from unfold.parts import Beliefs, Burst, Found, PathReadout, Reading, SampleSearch, Search, SensingOperator

class Blind(Search):
    def forward(self, burst: Burst, residual: torch.Tensor, operator: SensingOperator, kept: torch.Tensor, count: int):
        zero = residual.real[:, :1, 0] * 0
        return Found(zero.long(), zero, zero, zero, residual[:, :1], zero)

class Biased(PathReadout):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.bias = torch.nn.Parameter(torch.tensor(-500.0))

    def forward(self, burst: Burst, operator: SensingOperator, w: torch.Tensor, levels: torch.Tensor):
        activity, symbols, taps, channel = self.read(burst, operator, w, levels).beliefs
        return Reading(Beliefs(activity + self.bias, symbols, taps, channel))
"""


def bursts_for(model, scenario=SMALL_SPOT, count=3):
    return unfold.simulate(scenario, count, 0, samples=model.reads == "samples")


@pytest.mark.parametrize("alphabet", [(1, 2, 3, 4), "learned"])
@pytest.mark.parametrize(
    "name",
    ["unrolled@paths", "attention@samples", "lamp@samples", "lista@paths", "oamp@samples", "lamp@beams", "oamp@beams"],
)
def test_shipped_layers_decode_a_spot_and_report_its_paths(name, alphabet):
    scenario = replace(SMALL_SPOT, alphabet=alphabet)
    model = unfold.load_model(name, **vars(scenario))
    signal, codes, truth = bursts_for(model, scenario, 2)
    found = model(signal, codes)
    assert truth.active.sum() > 3 and torch.equal(found.symbols, truth.symbols)
    sent, devices = Simulator(scenario).transmission(0), found.paths.devices[0, : truth.active[0].sum()]
    listed = slice(len(devices))
    assert (found.paths.path_doppler_hz[0, listed, 0] - sent.doppler_hz[devices, 0]).abs().max() < 30
    assert (found.paths.cosines[0, listed] - sent.cosines[devices]).abs().max() < 0.1
    if model.reads == "samples":
        assert (found.paths.path_delays[0, listed, 0] - sent.delay_samples[devices, 0]).abs().max() < 0.1
    else:
        assert found.paths.path_delays is None


def test_layers_that_fit_a_crowd_with_too_few_slots_hide_no_device():
    y, codes, truth = Simulator(TASKS["spot-crowded"].scenario, split=Split.VALIDATION).bursts([0])
    assert truth.active.sum() == 16
    assert torch.equal(unfold.load_model("oamp@paths")(y, codes).symbols, truth.symbols)


def test_the_noise_that_looks_most_like_a_packet_in_3000_bursts_is_no_device():
    noise = Simulator(replace(TASKS["spot"].scenario, activity=0), split=Split.VALIDATION)
    y, codes, _ = noise.bursts([434, 592, 867, 2991])
    odds = unfold.load_model("attention-spot").beliefs(y, codes).activity_logits.amax(1)
    assert (odds < -2).all() and (odds > SILENT_LOGIT).all()  # each has a slot, so the threshold is tested


@pytest.mark.parametrize("operator", ["paths", "samples"])
def test_two_paths_of_one_device_each_get_a_slot(operator):
    scenario = Scenario(devices=2, activity=1, frames=4, prefix=64, profile="A", snr_db=15, delay_spread_s=5e-6)
    model = unfold.load_model(f"lamp@{operator}", **vars(scenario))
    signal, codes, truth = bursts_for(model, scenario, 1)
    found = model(signal, codes)
    assert torch.equal(found.symbols, truth.symbols)
    assert ((found.paths.path_taps[0, :2] >= 0).sum(1) >= 2).all()


@pytest.mark.parametrize(("operator", "ebn0_db"), [("paths", 17), ("samples", 10)])  # where symbols are in doubt
@pytest.mark.heavy
def test_the_resnet_head_trains_on_cross_entropy_with_a_complex_alphabet(operator, ebn0_db):
    flags = ["--model.network.layers=2", "--model.learn=head", "--model.loss_weights={nmse: 0, w: 0, activity: 0}"]
    command(
        *FIT, *flags, f"--model.operator={operator}", "--scenario.alphabet=learned", f"--scenario.ebn0_db={ebn0_db}"
    )
    assert weights("runs/run")["receiver.readout.head.readout.4.weight"].abs().max() > 1e-4
    assert len(logged("runs/run", "val_nmse_db/layer_02")) == 2

    model = unfold.load_model("runs/run/checkpoints/last.ckpt").requires_grad_()
    model.losses(*bursts_for(model, model.scenario))["symbols"].backward()
    assert model.readout.head.resnet.stem.parameters().__next__().grad.abs().max() > 1e-9


def test_the_manuals_example_trains_resumes_and_detects_on_samples():
    write_examples(ROOT / "docs/unfolding.md")
    command(*FIT, "--model.kind=my_algorithm.py:Mine", "--model.operator=samples", "--model.learn_alphabet=true")
    trained = weights("runs/run")
    assert trained["alphabet.pairs"][:, 1].any()
    assert trained["receiver.sensing.em.sets.0.raw"][0] != Lamp(SMALL_SPOT, operator="paths").sensing.em.sets[0].raw[0]
    last = "runs/run/checkpoints/last.ckpt"
    command("fit", f"--ckpt_path={last}", "--allow_import", "--trainer.max_epochs=2", *QUIET)
    model = unfold.load_model(last, allow_import=True)
    samples, codes, truth = bursts_for(model, model.scenario)
    assert torch.equal(unfold.detect(samples, codes, model).symbols, truth.symbols)


@pytest.mark.parametrize("operator", ["paths", "samples"])
@pytest.mark.heavy
def test_a_receiver_trains_on_an_own_channel_and_adapts_to_its_captures(operator):
    rng, link = np.random.default_rng(0), {key: LINK[key] for key in list(LINK)[:7]}
    paths = {"delay_s": rng.uniform(0, 1e-4, (600, 1)), "doppler_hz": rng.uniform(-2e4, 2e4, 600)}
    np.savez("links.npz", gain=np.ones((600, 1)), cosines=rng.uniform(-0.7, 0.7, (600, 2)), **paths)
    flags = [*(f"--scenario.{key}={value}" for key, value in link.items()), "--scenario.channel=links.npz"]
    model = ["--model.kind=lamp", f"--model.operator={operator}", "--model.args={layers: 3, head_widths: [4]}"]
    command("fit", *flags, *model, *FIT[-5:])
    assert logged("runs/run", "val/nmse_db")[-1] < -15

    command("simulate", *flags, "--bursts=5", "--out=labelled.npz", *["--samples"] * (operator == "samples"))
    adapt = ["--data.captures=labelled.npz", "--model.learn=head", "--model.start_from=runs/run/checkpoints/last.ckpt"]
    command("fit", *model, *adapt, "--trainer.max_epochs=1", "--run_name=adapted")
    before, after = weights("runs/run"), weights("runs/adapted")
    changed = [key for key in before if not torch.equal(before[key], after[key])]
    assert changed and all(key.startswith("receiver.readout.head.") for key in changed)


@pytest.mark.heavy
@pytest.mark.parametrize("operator", ["paths", "samples"])
def test_two_processes_train_on_real_paths(operator):
    model = ["--model.kind=lamp", f"--model.operator={operator}", "--model.args={layers: 3, head_widths: [4]}"]
    data = ["--data.batch_size=1", "--data.validation_bursts=2"]
    python("-m", "unfold", *FIT, *model, *data, "--trainer.devices=2", "--trainer.accelerator=cpu")
    command("validate", "--ckpt_path=runs/run/checkpoints/last.ckpt", "--run_name=one")
    assert weights("runs/run")["receiver.readout.head.readout.4.weight"].any()
    assert logged("runs/run", "val/nmse_db")[-1] == pytest.approx(logged("runs/one", "val/nmse_db")[0], rel=1e-3)


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["attention-spot", "unrolled@samples", "soft-ic"])
def test_compiling_changes_no_decision_on_real_paths(name):
    eager, compiled = (unfold.load_model(name, compile=compile, **LINK) for compile in (False, True))
    signal, codes, _ = bursts_for(eager)
    expected, found = (unfold.detect(signal, codes, model, check=False) for model in (eager, compiled))
    assert compiled.scripted and expected.active.any() and torch.equal(found.symbols, expected.symbols)
    assert torch.equal(found.paths.devices, expected.paths.devices)


def test_a_class_that_reads_samples_gets_that_operator():
    class Raw(UnfoldedReceiver):
        reads = "samples"

    model = Raw(SMALL_SPOT, [LampLayer() for _ in range(4)])
    samples, codes, truth = bursts_for(model)
    assert torch.equal(model(samples, codes).symbols, truth.symbols)


def test_a_slot_that_a_layer_empties_is_acquired_afresh():
    class Forget(torch.nn.Module):
        def forward(self, problem, state):
            return Iterate(0 * state.w, state.variance, state.memory)

    model = UnfoldedReceiver(SMALL_SPOT, [Forget(), LampLayer(), LampLayer()], search_after=[1], operator="paths")
    y, codes, truth = bursts_for(model, count=1)
    proposed = []
    model.sensing.search.register_forward_pre_hook(lambda _, arguments: proposed.append(arguments[3].any()))
    assert torch.equal(model(y, codes).active, truth.active)
    assert proposed == [False, False]  # neither search met a slot that was kept


@pytest.mark.parametrize("kind", ["lamp", "unrolled"])
@pytest.mark.parametrize("stage", [{"search": "stages.py:Blind"}, {"readout": "stages.py:Biased"}])
def test_a_user_swaps_the_search_or_the_readout(kind, stage):
    Path("stages.py").write_text(STAGES)
    plain, own = (ModelSpec(SMALL_SPOT, kind, operator="paths", **change) for change in ({}, stage))
    y, codes, truth = unfold.simulate(SMALL_SPOT)
    assert plain.build()(y, codes).active.any()
    assert not own.build()(y, codes).active.any()
    assert all(loss.isfinite() for loss in own.build().losses(y, codes, truth).values())
    assert own.classes == list(stage.values())  # so a checkpoint needs --allow_import


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(InputError, match="refined is not an unfolded receiver"):
        unfold.load_model("refined@paths")
    with pytest.raises(InputError, match="use the operator `samples`"):
        unfold.load_model("attention@beams")
    with pytest.raises(InputError, match="must be one of taps, paths, samples"):
        unfold.load_model("lamp@sample")
    with pytest.raises(InputError, match="NAME@samples"):
        unfold.load_model("lamp", alphabet="learned")
    with pytest.raises(InputError, match="needs real paths"):
        ModelSpec(Scenario(), "soft-ic", operator="taps").build()(*unfold.simulate()[:2])


def test_a_name_with_an_operator_works_wherever_a_model_is_named():
    module = ReceiverModule.load_from_checkpoint("lamp@samples")
    assert module.receiver.reads == "samples"
    torch.testing.assert_close(module.receiver.layers.state_dict(), unfold.load_model("lamp").layers.state_dict())
    command("validate", "--ckpt_path=lamp@paths", "--data.validation_bursts=1", "--trainer.logger=false")
    assert unfold.load_model("attention-spot@samples").reads == "samples"


def test_soft_ic_decodes_a_crowd_and_reports_full_slots():
    samples, codes, truth = unfold.simulate(TASKS["set3-crowded"].scenario, samples=True)
    found = unfold.detect(samples, codes, alphabet="learned")
    assert (found.symbols == truth.symbols).all(-1).sum() >= 35 and not found.saturated.any()
    assert unfold.load_model("soft-ic", slots=16, alphabet="learned")(samples, codes).saturated.all()


def test_layers_that_fix_the_angles_are_told_to_use_samples():
    class Dense(torch.nn.Linear):
        def forward(self, problem, state):
            return state._replace(w=state.w * super().forward(state.w.real))

    samples, codes, _ = unfold.simulate(Scenario(frames=2), samples=True)
    with pytest.raises(InputError, match=r"Dense failed on the operator `beams`.*`samples`"):
        UnfoldedReceiver(Scenario(), [Dense(17, 17)], operator="beams")(samples, codes)
    model = UnfoldedReceiver(Scenario(), [Dense(3, 3)])
    model.use_stages(model.stages._replace(operator="beams", beams=3))
    assert model(samples, codes).active.shape == (1, 40)


def test_the_paths_of_a_strong_crowd_converge_and_stay():
    scenario = replace(TASKS["set3-crowded"].scenario, ebn0_db=40)
    samples, codes, _ = Simulator(scenario, split=Split.VALIDATION).sampled(0)
    model = unfold.load_model("soft-ic", alphabet="learned")
    model.passes = 1
    assert model(samples, codes).unexplained_db < 1.5


def test_soft_ic_stops_early_on_a_quiet_burst():
    model, calls = unfold.load_model("soft-ic", **LINK), []
    for layer in model.layers:
        layer.register_forward_hook(lambda *_: calls.append(1))
    samples, codes, truth = bursts_for(model, model.scenario, 1)
    assert torch.equal(model(samples, codes).symbols, truth.symbols)
    assert len(calls) <= 7 < len(model.layers)


def test_layers_that_have_not_settled_run_again():
    scenario = TASKS["set3-crowded"].scenario
    samples, codes, truth = unfold.simulate(scenario, samples=True)
    once, again = (SoftIc(scenario, 4, search_after=[2], passes=passes)(samples, codes) for passes in (1, 4))
    assert (once.symbols == truth.symbols).all(-1).sum() + 3 < (again.symbols == truth.symbols).all(-1).sum()


@pytest.mark.heavy
def test_soft_ic_holds_250_devices_and_an_overload_is_named():
    scenario = replace(TASKS["set3-massive"].scenario, devices=250, activity=1)
    samples, codes, truth = unfold.simulate(scenario, samples=True, seed=1)
    assert (unfold.detect(samples, codes, "soft-ic", alphabet="learned").symbols == truth.symbols).all(-1).sum() > 210
    with pytest.warns(InputWarning, match="overloaded"):
        unfold.detect(samples, codes, SoftIc(scenario, 8, passes=1), alphabet="learned")


@pytest.mark.parametrize(("link", "burst"), [({"clock_ppm": 1}, 1), ({"clock_ppm": 0}, 1), ({"clock_ppm": 0}, 2)])
def test_an_overload_of_soft_ic_itself_is_named(link, burst):
    simulator = Simulator(replace(TASKS["set3-crowded"].scenario, **link), split=Split.VALIDATION)
    with pytest.warns(InputWarning, match="overloaded.*dither_hz"):
        found = unfold.detect(*simulator.sampled(burst)[:2], alphabet="learned")
    assert found.saturated.all()


def test_soft_bits_are_the_marginals_of_the_symbols():
    logits = torch.tensor([[0.1, 0.2, 0.3, 0.4], [0, 0, 1, 0]]).log()
    np.testing.assert_allclose(bit_llrs(logits), [np.log([0.7 / 0.3, 0.6 / 0.4]), [60, -60]], rtol=1e-5)
    gray = torch.tensor([[0, 0], [0, 1], [1, 1], [1, 0]])
    np.testing.assert_allclose(bit_llrs(logits, gray)[0], [np.log(0.7 / 0.3), 0], atol=1e-6)
    assert bit_llrs(torch.zeros(3)).shape == (2,)


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["attention-spot", "oamp@samples", "soft-ic", "whole"])
def test_torchscript_on_real_paths(name):
    model, spec = load_receiver(name, **LINK)
    export(model, spec, Path("model.pt"))
    signal, codes, _ = bursts_for(model, spec.scenario)
    inputs = torch.view_as_real(signal), torch.view_as_real(codes)
    expected = RealPairs(model, spec)(*inputs)
    assert expected[0].any()
    with torch.jit.optimized_execution(False):
        torch.testing.assert_close(torch.jit.load("model.pt")(*inputs), expected, atol=2e-3, rtol=0)


@pytest.mark.heavy
@pytest.mark.parametrize(("name", "copies"), [("lamp", 1), ("unrolled", 2)])
def test_an_export_has_no_copy_of_the_search_for_each_layer(name, copies):
    """TorchScript's optimiser takes seconds for each copy. A search sorts its taps once."""
    unfold.export(name, "model.pt")
    lines = str(torch.jit.load("model.pt").inlined_graph).splitlines()
    assert sum("aten::argsort" in line and "acquisition.py" in line for line in lines) == copies


@pytest.mark.heavy
@pytest.mark.parametrize("operator", ["paths", "samples", "beams"])
def test_real_paths_trace_for_torch_export(operator):
    args = {"layers": 2, "slots": 6, "search_after": [], "passes": 1}  # the export has one pass
    spec = ModelSpec(SMALL_SPOT, "lamp", args=args, operator=operator)
    model = RealPairs(spec.build().eval().requires_grad_(False), spec)
    inputs = [torch.view_as_real(part) for part in bursts_for(model.receiver)[:2]]
    expected = model(*inputs)
    assert expected[0].any()
    assert_same_export(_program(model, spec).module()(*inputs), expected)


def test_a_strong_second_path_is_found_among_many_devices():
    scenario = TASKS["paper-crowded"].scenario
    samples, codes, truth = Simulator(scenario).sampled(81)
    found = unfold.load_model("soft-ic", **vars(scenario))(samples, codes)
    assert nmse(found.taps, found.channel, truth) < 0.005


@pytest.mark.parametrize("burst", [12, 74])
def test_a_crowd_that_fills_the_band_evenly_is_not_taken_for_a_jammer(burst):
    scenario = TASKS["set3-dithered"].scenario
    samples, codes, truth = Simulator(scenario).sampled(burst)
    assert (unfold.load_model("soft-ic", **vars(scenario))(samples, codes).symbols == truth.symbols).all(-1).sum() > 85


def test_a_strong_packet_that_lacks_a_level_is_not_read_on_the_levels_below():
    samples, codes, truth = unfold.simulate(unfold.Scenario(snr_db=10), 2, samples=True, seed=7)
    assert truth.symbols[1, 36].unique().tolist() == [0, 2, 3]
    assert torch.equal(unfold.load_model("soft-ic")(samples[1:], codes).symbols, truth.symbols[1:])


def test_a_crowd_does_not_stall_because_its_new_slots_look_weak():
    link = replace(TASKS["set3-crowded"].scenario, devices=55)
    samples, codes, truth = Simulator(link, 1, Split.VALIDATION).sampled(17)
    found = unfold.load_model("soft-ic", **vars(link))(samples, codes)
    assert (found.symbols != truth.symbols).any(-1).sum() <= 6  # it lost 39 with a margin of 2 nats
