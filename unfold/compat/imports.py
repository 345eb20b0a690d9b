"""The module paths of earlier releases still import. Each gives the objects of the module that replaced it."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import MappingProxyType, ModuleType
from typing import Any, NamedTuple


class Moved(NamedTuple):
    module: str  # below `unfold`
    renamed: Mapping[str, str] = MappingProxyType({})  # from an old name to today's, or to module:name


# A package's row covers every module in it that has no row of its own.
MOVED = {
    "baselines": Moved("receivers.baselines"),
    "baselines.first_release": Moved("compat.version1"),
    "core": Moved("receivers.common"),
    "core.appraisal": Moved("receivers.common.residual_power"),
    "core.twin": Moved("compile.scripted", {"Twin": "Scripted", "twin_of": "scripted_copy"}),
    "evaluation.burst_plot": Moved("plots.burst"),
    "evaluation.decoding": Moved("inference.decoding"),
    "evaluation.listening": Moved("inference.listening"),
    "evaluation.misfit": Moved("inference.diagnostics", {"Inquiry": "Diagnostics", "Verdict": "BurstCheck"}),
    "evaluation.plots": Moved("plots.sweep"),
    "evaluation.presence": Moved("inference.signal_level", {"Presence": "SignalLevel", "presence": "signal_level"}),
    "evaluation.receivers": Moved(
        "evaluation.under_test", {"Entrant": "ReceiverUnderTest", "build_entrant": "build_under_test"}
    ),
    "evaluation.waterfall": Moved("plots.waterfall"),
    "evaluation.workers": Moved("inference.workers"),
    "inductor": Moved("compile.inductor"),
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
    "refined": Moved("receivers.refined"),
    "runtime": Moved("compile.allocator"),
    "stream": Moved("receivers.whole.stream"),
    "stream.onsets": Moved("receivers.whole.stream.onsets", {"Leads": "Candidates", "find_leads": "find_candidates"}),
    "stream.resampling": Moved("receivers.common.resampling"),
    "training.cli": Moved("commands.train"),
    "training.notices": Moved("training.lightning_warnings"),
    "unrolled": Moved("receivers.unrolled"),
    "unrolled.operator": Moved("receivers.common.operator", {"Operator": "SensingOperator"}),
    "unrolled.resting": Moved("receivers.unrolled.active_set", {"busy_slots": "active_slots"}),
    "unrolled.shortlist": Moved(
        "receivers.unrolled.shortlist", {"acquired_phi": "receivers.common.acquisition:acquired_phi"}
    ),
    "unrolled.settling": Moved("receivers.unrolled.early_stopping", {"SettlingNetwork": "EarlyStoppingNetwork"}),
    "whole": Moved("receivers.whole"),
    "whole.beams": Moved("receivers.common.beams"),
    "whole.faint": Moved("receivers.whole.weak_paths", {"with_faint_paths": "with_weak_paths"}),
    "whole.fold": Moved(
        "receivers.whole.combining",
        {"fold": "combine_periods", "presence": "samples_inside", "rotation": "phase_rotation", "aligned": "derotate"},
    ),
    "whole.grid": Moved("receivers.whole.grid", {"Codebook": "CodeTables", "codebook": "code_tables"}),
    "whole.identify": Moved("receivers.whole.acquisition", {"Sightings": "Hits", "identify": "acquire"}),
    "whole.packets": Moved("receivers.whole.packets", {"PacketReader": "PacketDecoder"}),
    "whole.rounds": Moved("receivers.whole.cancellation", {"Round": "CancellationStage"}),
    "whole.symbols": Moved("receivers.whole.demapper", {"Reading": "SoftSymbols", "read_symbols": "demap"}),
}


def moved(path: str) -> Moved | None:
    """What replaced the module `unfold.<path>`, if it has moved."""
    if path in MOVED:
        return MOVED[path]
    package, _, rest = path.partition(".")
    return Moved(f"{MOVED[package].module}.{rest}") if package in MOVED else None


class OldPaths(MetaPathFinder, Loader):
    """Makes a module for each old path, which forwards every name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        row = moved(name.removeprefix("unfold.")) if name.startswith("unfold.") else None
        if row is None or (current := find_spec(f"unfold.{row.module}")) is None:
            return None
        return ModuleSpec(name, self, loader_state=row, is_package=current.submodule_search_locations is not None)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        row = module.__spec__.loader_state
        current = import_module(f"unfold.{row.module}")

        def forward(name: str) -> Any:
            elsewhere, _, today = row.renamed.get(name, name).rpartition(":")
            value = getattr(import_module(f"unfold.{elsewhere}") if elsewhere else current, today)
            if isinstance(value, ModuleType) and value.__name__ == f"{current.__name__}.{name}":
                return import_module(f"{module.__name__}.{name}")  # a submodule has old names of its own
            return value

        names = [*(name for name in vars(current) if not name.startswith("_")), *row.renamed]
        vars(module).update(__doc__=current.__doc__, __all__=names, __getattr__=forward)


def install() -> None:
    if not any(isinstance(finder, OldPaths) for finder in sys.meta_path):
        sys.meta_path.append(OldPaths())
