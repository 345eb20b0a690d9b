"""Where the modules of earlier releases are now. Every path is below `unfold`."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple


class Moved(NamedTuple):
    module: str  # it may have moved again
    renamed: Mapping[str, str] = MappingProxyType({})  # from an old name to the next one, or to module:name


def _now_in(module: str, names: str) -> dict[str, str]:
    return {name: f"{module}:{name}" for name in names.split()}


# The names that a module has lost, in the form of `Moved.renamed`, if its path is still in use.
RENAMED = {
    "commands.train": _now_in("commands.train_flags", "TRAINER_DEFAULTS DESCRIPTIONS")
    | _now_in("commands.train_checks", "LEAST"),
    "compile.kernels": {"Job": "KernelJob"},
    "evaluation.summary": {"Tally": "ErrorCounts"},
    "evaluation.sweep": _now_in("evaluation.sweep_settings", "AXES"),
    "evaluation.under_test": {"Stages": "TwoSteps"},
    "io.config": _now_in("io.arguments", "CONFIG_FLAGS with_lookalike_named inline_configs expanded as_argument")
    | _now_in("io.yaml_text", "MAX_VALUES CURES")
    | _now_in("io.private_api", "type_hints keep_counts"),
    "receivers.message.cancel": {"Channel": "MessageChannel"},
    "receivers.message.search": {"Search": "StartSearch"},
    "receivers.message.sliding": {"Stages": "MessageStages"},
    "receivers.message.survey": {"Survey": "SectorSurvey"},
    "receivers.message.tally": {"Tally": "MessageTally"},
    "receivers.message.view": {"View": "MessageView"},
    "receivers.refined.receiver": {"Fit": "DeviceFit"},
    "receivers.refined.signal": {"Paths": "PathSlots"},
    "receivers.whole.layer": {"Fit": "sensing.paths.fit:TrackFit", "empty_fit": "sensing.paths.fit:empty_fit"}
    | _now_in("sensing.paths.amplitudes", "least_squares solve pooled"),
    "receivers.whole.stream.onsets": {"Candidates": "Onsets"},
    "receivers.whole.stream.view": {"View": "PacketView"},
    "training.module": _now_in("training.hardware", "require_single_precision"),
    "training.resuming": _now_in("io.private_api", "settle_progress"),
    "training.sampling": _now_in("io.private_api", "epoch_and_batches_done"),
    "training.slurm": {"Job": "SlurmJob"},
}
DEMAPPER_TUNING = """GAIN_PRIOR_DOF GAIN_PHASES GAINS_PER_LEVEL MAX_GAINS GAIN_MARGIN MIN_LEVEL GRID_VARIANCE
    GAIN_CANDIDATES ANNEALING_VARIANCES TOLERATED_LEVEL_ERROR MODEL_LEVEL_ERROR DOUBTFUL_ERROR_SHARE"""
FIRST_CORE = ("acquisition", "bounded", "detection", "observation", "scale_fit")
# A package's row covers every module in it that has no row of its own.
MOVED = {
    "baselines": Moved("receivers.baselines"),
    "baselines.first_release": Moved("compat.version1"),
    "core": Moved("receivers.common"),
    "core.appraisal": Moved("dsp.residual_power"),
    "core.twin": Moved("compile.scripted", {"Twin": "Scripted", "twin_of": "scripted_copy"}),
    "detector": Moved("receivers.unfolded.mp_gamp.head"),
    "detector.complex_layers": Moved("nn.complex_layers"),
    "detector.resnet": Moved("nn.resnet"),
    "detector.unrolled": Moved("receivers.unfolded.mp_gamp.receiver"),
    "evaluation.burst_plot": Moved("plots.burst"),
    "evaluation.decoding": Moved("inference.captures.decoding"),
    "evaluation.listening": Moved("inference.recordings.listening"),
    "evaluation.misfit": Moved("inference.captures.diagnostics", {"Inquiry": "Diagnostics", "Verdict": "BurstCheck"}),
    "evaluation.plots": Moved("plots.sweep"),
    "evaluation.presence": Moved(
        "inference.captures.signal_level", {"Presence": "SignalLevel", "presence": "signal_level"}
    ),
    "evaluation.receivers": Moved(
        "evaluation.under_test", {"Entrant": "ReceiverUnderTest", "build_entrant": "build_under_test"}
    ),
    "evaluation.waterfall": Moved("plots.waterfall"),
    "evaluation.workers": Moved("inference.threads"),
    "inductor": Moved("compile.inductor"),
    "inference.channels": Moved("inference.recordings.channels"),
    "inference.decoding": Moved("inference.captures.decoding"),
    "inference.diagnostics": Moved("inference.captures.diagnostics"),
    "inference.interference": Moved("inference.recordings.interference"),
    "inference.listening": Moved("inference.recordings.listening"),
    "inference.messages": Moved("inference.recordings.messages"),
    "inference.processes": Moved("inference.recordings.workers", {"Job": "StretchJob"}),
    "inference.repeats": Moved("inference.recordings.repeats"),
    "inference.signal_level": Moved("inference.captures.signal_level"),
    "inference.stretches": Moved("inference.recordings.stretches"),
    "inference.workers": Moved("inference.threads"),
    "io.capture": Moved("io.captures.capture"),
    "io.codebook": Moved("io.captures.codebook"),
    "io.datatypes": Moved("io.recordings.datatypes"),
    "io.folders": Moved("io.recordings.folders"),
    "io.labels": Moved("io.captures.labels"),
    "io.matlab": Moved("io.captures.matlab"),
    "io.meaning": Moved("io.coercion", {"as_meant": "coerce", "settings_as_meant": "coerce_settings"}),
    "io.mends": Moved("io.captures.corrections", {"Mend": "Correction"}),
    "io.packets": Moved("io.recordings.packets"),
    "io.recorder": Moved("io.recordings.recorder"),
    "io.recording": Moved("io.recordings.recording"),
    "io.shapes": Moved("io.captures.shapes"),
    "io.variables": Moved("io.captures.variables"),
    "kernels": Moved("compile.kernels"),
    "link.sky": Moved("link.traffic", {"Sky": "Traffic", "Packet": "SentPacket"}),
    "models": Moved("receivers.registry"),
    "receiver": Moved("unrolled"),
    **{f"receiver.{name}": Moved(f"core.{name}") for name in FIRST_CORE},
    "receiver.paths": Moved("receivers.refined"),
    "receiver.paths.model": Moved("receivers.refined.signal"),
    "receiver.paths.network": Moved("receivers.refined.receiver"),
    "receivers.common": Moved("receivers"),
    "receivers.common.acquisition": Moved("sensing.taps.acquisition"),
    "receivers.common.beams": Moved("dsp.beams"),
    "receivers.common.bounded": Moved("nn.bounded"),
    "receivers.common.complex_layers": Moved("nn.complex_layers"),
    "receivers.common.detection": Moved("receivers.detection"),
    "receivers.common.grid": Moved("dsp.grid"),
    "receivers.common.interface": Moved("receivers.interface"),
    "receivers.common.interference": Moved("dsp.interference"),
    "receivers.common.lag_scan": Moved("dsp.lag_scan"),
    "receivers.common.listening": Moved("receivers.listening"),
    "receivers.common.losses": Moved("receivers.losses"),
    "receivers.common.observation": Moved("dsp.observation"),
    "receivers.common.offsets": Moved("dsp.combs"),
    "receivers.common.operator": Moved("sensing.operator"),
    "receivers.common.readout": Moved("receivers.unfolded.tap_readout", {"Readout": "TapReadout"}),
    "receivers.common.resampling": Moved("dsp.tuner"),
    "receivers.common.residual_power": Moved("dsp.residual_power"),
    "receivers.common.resnet": Moved("nn.resnet"),
    "receivers.common.scale_fit": Moved("dsp.scale_fit"),
    "receivers.common.sizes": Moved("receivers.sizes"),
    "receivers.common.slots": Moved("dsp.slots"),
    "receivers.common.smoothing": Moved("dsp.smoothing"),
    "receivers.common.tuning": Moved("dsp.tuning"),
    "receivers.common.unfolded": Moved("receivers.unfolded.receiver"),
    "receivers.textbook": Moved("receivers.unfolded.textbook"),
    "receivers.unrolled": Moved("receivers.unfolded.mp_gamp"),
    "receivers.whole.acquisition": Moved("sensing.paths.acquisition"),
    "receivers.whole.combining": Moved("sensing.paths.combining"),
    "receivers.whole.combs": Moved("sensing.paths.combs", {"Survey": "CombSurvey"}),
    "receivers.whole.demapper": Moved("dsp.demapper"),
    "receivers.whole.excision": Moved("dsp.interference.bursts"),
    "receivers.whole.grid": Moved("sensing.paths.tables", {"grid_of": "dsp.grid:grid_of"}),
    "receivers.whole.head": Moved("receivers.packets.head"),
    "receivers.whole.newton": Moved("sensing.paths.newton"),
    "receivers.whole.packets": Moved("receivers.packets.decoder"),
    "receivers.whole.phase_model": Moved("sensing.paths.phase_model"),
    "receivers.whole.products": Moved("sensing.paths.products"),
    "receivers.whole.report": Moved("receivers.packets.report", {"Paths": "PacketPaths"}),
    "receivers.whole.search": Moved("sensing.paths.search", {"Search": "CombSearch"}),
    "receivers.whole.tracks": Moved("sensing.paths.tracks"),
    "receivers.whole.tuning": Moved("sensing.paths.tuning", _now_in("dsp.tuning", DEMAPPER_TUNING)),
    "receivers.whole.weak_paths": Moved("sensing.paths.weak_paths"),
    "refined": Moved("receivers.refined"),
    "runtime": Moved("compile.allocator"),
    "stream": Moved("receivers.whole.stream"),
    "stream.onsets": Moved("receivers.whole.stream.onsets", {"Leads": "Onsets", "find_leads": "find_candidates"}),
    "stream.resampling": Moved("dsp.tuner"),
    "training.alphabet": Moved("training.transmitter"),
    "training.cli": Moved("commands.train"),
    "training.losses": Moved("receivers.losses"),
    "training.notices": Moved("training.lightning_warnings"),
    "training.plateau": Moved("training.schedule"),
    "unrolled": Moved("receivers.unrolled"),
    "unrolled.operator": Moved("sensing.operator", {"Operator": "SensingOperator"}),
    "unrolled.resting": Moved("receivers.unfolded.mp_gamp.active_set", {"busy_slots": "active_slots"}),
    "unrolled.settling": Moved(
        "receivers.unfolded.mp_gamp.early_stopping", {"SettlingNetwork": "EarlyStoppingNetwork"}
    ),
    "unrolled.shortlist": Moved(
        "receivers.unfolded.mp_gamp.shortlist", {"acquired_phi": "sensing.taps.acquisition:acquired_phi"}
    ),
    "whole": Moved("receivers.whole"),
    "whole.beams": Moved("dsp.beams"),
    "whole.faint": Moved("sensing.paths.weak_paths", {"with_faint_paths": "with_weak_paths"}),
    "whole.fold": Moved(
        "sensing.paths.combining",
        {"fold": "combine_periods", "presence": "samples_inside", "rotation": "phase_rotation", "aligned": "derotate"},
    ),
    "whole.grid": Moved("receivers.whole.grid", {"Codebook": "CodeTables", "codebook": "code_tables"}),
    "whole.identify": Moved("sensing.paths.acquisition", {"Sightings": "Hits", "identify": "acquire"}),
    "whole.packets": Moved("receivers.packets.decoder", {"PacketReader": "PacketDecoder"}),
    "whole.rounds": Moved("receivers.whole.cancellation", {"Round": "CancellationStage"}),
    "whole.symbols": Moved("dsp.demapper", {"Reading": "SoftSymbols", "read_symbols": "demap"}),
}


def moved(path: str) -> Moved | None:
    """What replaced the module `unfold.<path>`, if it has moved."""
    if path in MOVED:
        return MOVED[path]
    package, _, name = path.rpartition(".")
    parent = moved(package) if package else None
    return parent and Moved(f"{parent.module}.{name}")
