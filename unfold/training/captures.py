"""Captures as training data."""

import glob
import hashlib
import json
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from unfold.errors import InputError, naming
from unfold.evaluation.stored_set import truth_of_labels
from unfold.io.captures.capture import LINK_KEYS, READABLE, Capture, codes_beside, read_capture
from unfold.io.captures.codebook import relabelling, simplest
from unfold.io.captures.shapes import as_read
from unfold.io.captures.variables import list_variables
from unfold.io.recordings import sigmf
from unfold.io.recordings.recording import open_recording
from unfold.link.bursts import Bursts, SampledBursts
from unfold.link.draw import Split
from unfold.link.scenario import Scenario

FILES_HELD = 4  # in memory at a time, by each loader process

Captures = str | Path | Sequence[str | Path]
Place = tuple[int, int]  # a file, and a burst in it


class Source(NamedTuple):
    """A capture, and the files that give its codes and may give its labels."""

    path: Path
    codes: Path | None
    labels: Path | None

    def read(self, scenario: Scenario, reads: str = "y") -> Capture:
        has_labels = self.labels and any(one.key == "true_symbols" for one in list_variables(self.labels))
        labels = self.labels if has_labels else None
        return read_capture(self.path, self.codes, scenario, {}, labels_path=labels, prefer=reads)


def find_sources(captures: Captures, codes: str | Path | None = None) -> list[Source]:
    """The captures that a file, a folder or a glob names, or a list of those; each once, and in a fixed order."""
    entries = [captures] if isinstance(captures, str | Path) else captures
    book = Path(codes) if codes else None
    paths = list({path.resolve(): path for entry in entries for path in _expand(Path(entry), book)}.values())
    if not paths:
        raise InputError("data.captures names no file")
    sources = []
    for path in paths:
        if not path.name.lower().endswith((".npy", *sigmf.READABLE)):
            sources.append(Source(path, book, path))
        elif codes_beside(path).exists():
            sources.append(Source(path, book or codes_beside(path), codes_beside(path)))
        elif book:
            sources.append(Source(path, book, book if len(paths) == 1 else None))
        else:
            raise InputError(f"{path}: this format cannot hold codes or labels, so put them in {codes_beside(path)}")
    return sources


def captured_link(captures: Captures, base: Scenario, codes: str | Path | None = None) -> dict[str, Any]:
    """The scenario keys that the first capture gives, with which to build a receiver for it."""
    capture = find_sources(captures, codes)[0].read(base)
    alphabet = simplest(capture.scenario.alphabet, capture.scenario.pilots)
    return capture.settings | ({"alphabet": alphabet} if "alphabet" in capture.settings else {})


class Loaded(NamedTuple):
    signal: Tensor  # in the form that the receiver reads
    codes: Tensor
    symbols: Tensor | None  # as indices into the receiver's alphabet
    is_test: bool  # whether the bursts are a task's


class CaptureDataset(Dataset[Bursts | SampledBursts]):
    """Reads and checks every file, and splits the bursts into groups for `training` and for `validation`.

    An item is a batch, addressed by the places of its bursts. They must share a codebook, as those of a group do.
    """

    def __init__(
        self, sources: Sequence[Source], scenario: Scenario, reads: str, batch_size: int, held_out: float, seed: int
    ) -> None:
        self.sources, self.scenario, self.reads, self.batch_size = sources, scenario, reads, batch_size
        self.held, self.test_files = OrderedDict[int, Loaded](), list[Path]()
        groups = self._groups()
        if len(places := [place for group in groups for place in group]) < 2:
            raise InputError(f"{sources[0].path}: has one burst, but training needs two, since one is held out")
        count = min(max(round(held_out * len(places)), 1), len(places) - 1)
        held = {places[index] for index in np.random.default_rng([seed, 0, 0]).permutation(len(places))[:count]}
        self.training = [kept for group in groups if (kept := [place for place in group if place not in held])]
        self.validation = [kept for group in groups if (kept := [place for place in group if place in held])]

    def require_trainable(self) -> None:
        """Refuse a task's test bursts, since a model that trained on them would look better than it is."""
        if self.test_files:
            raise InputError(
                f"{self.test_files[0]}: holds the test bursts of a task, on which nothing may be trained. Simulate it "
                "without --task, and with another seed than 0"
            )

    def batches(self, split: Split, seed: int, epoch: int) -> list[list[Place]]:
        """A group of files at a time. Each training epoch shuffles the groups and their bursts."""
        groups, size = self.validation, self.batch_size
        if split == Split.TRAIN:
            rng, groups = np.random.default_rng([seed, 1, epoch]), self.training
            groups = [[groups[g][i] for i in rng.permutation(len(groups[g]))] for g in rng.permutation(len(groups))]
        return [group[start : start + size] for group in groups for start in range(0, len(group), size)]

    def load(self, file: int) -> Loaded:
        if file not in self.held:
            if len(self.held) == FILES_HELD:
                self.held.popitem(last=False)
            self.held[file] = self._read(self.sources[file])
        self.held.move_to_end(file)
        return self.held[file]

    def __getitem__(self, places: Sequence[Place]) -> Bursts | SampledBursts:
        signals, labels = [], []
        for file, burst in places:
            loaded = self.load(file)
            signals.append(loaded.signal[burst].clone())  # a view would keep its whole file in memory
            labels += [] if loaded.symbols is None else [loaded.symbols[burst]]
        truth: Any = truth_of_labels(torch.stack(labels), self.scenario) if labels else None
        return (Bursts if self.reads == "y" else SampledBursts)(torch.stack(signals), loaded.codes, truth)

    def _read(self, source: Source) -> Loaded:
        capture = source.read(self.scenario, self.reads)
        for key in (*LINK_KEYS, "pilots"):
            if (own := getattr(capture.scenario, key)) != (ours := getattr(self.scenario, key)):
                raise InputError(f"{source.path}: its {key} is {own:g}, but the receiver's scenario.{key} is {ours:g}")
        order = relabelling(capture.scenario.alphabet, self.scenario.alphabet)
        if order is None or (self.scenario.pilots and order.order[0]):
            levels = json.dumps(simplest(capture.scenario.alphabet, self.scenario.pilots), separators=(",", ":"))
            raise InputError(f"{source.path}: its alphabet is not the receiver's; give --scenario.alphabet={levels}")
        with naming(source.path):
            signal = as_read(capture.name, capture.signal, self.reads, self.scenario)
        labels = None if capture.labels is None else order.of_labels(capture.labels)
        return Loaded(signal, capture.codes, labels, capture.test_bursts)

    def _groups(self) -> list[list[Place]]:
        """The bursts by codebook, in groups of as many files as are held at a time, or as fill a batch."""
        by_codes, packets, unlabelled = dict[bytes, list[list[Place]]](), 0, []
        for file, source in enumerate(self.sources):
            signal, codes, symbols, is_test = self.load(file)
            self.test_files += [source.path] * is_test
            unlabelled += [source.path] * (symbols is None)
            digest = hashlib.sha256(str(codes.shape).encode() + codes.numpy().tobytes()).digest()
            groups = by_codes.setdefault(digest, [[]])
            if len({place[0] for place in groups[-1]}) >= FILES_HELD and len(groups[-1]) >= self.batch_size:
                groups.append([])
            groups[-1] += [(file, burst) for burst in range(len(signal))]
            packets += 0 if symbols is None else int((symbols[..., 0] >= 0).sum())
        if 0 < len(unlabelled) < len(self.sources):
            raise InputError(f"{unlabelled[0]}: has no labels (`true_symbols`), but other captures have: use one kind")
        if not packets and not unlabelled:
            raise InputError("data.captures: every label is -1, so there is no packet to learn from")
        return [group for groups in by_codes.values() for group in groups]


def _expand(entry: Path, codes: Path | None) -> list[Path]:
    if entry.is_file():
        return [entry]
    matches = entry.iterdir() if entry.is_dir() else map(Path, glob.glob(str(entry), recursive=True))  # noqa: PTH207
    found = [
        path
        for path in sorted(matches)
        if path.name.lower().endswith(READABLE)
        and not path.name.lower().endswith((".codes.npz", sigmf.DATA))
        and not path.name.startswith(".")
        and not (codes and path.resolve() == codes.resolve())
    ]
    collections = [path for path in found if path.name.lower().endswith(sigmf.COLLECTION)]
    streams = {file for path in collections for file in open_recording(path).files[1:]}
    if not found:
        raise InputError(f"{entry}: " + ("holds no capture" if entry.is_dir() else "no such file"))
    return [path for path in found if path not in streams]
