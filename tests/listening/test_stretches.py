"""Stretches, and the workers that share them: the same rows in the same order, from any listener."""

import multiprocessing
import os
import signal
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import unfold
from unfold.dsp.tuner import Tuner, reblocked
from unfold.errors import InputError
from unfold.io.recordings.recorder import write_recording
from unfold.io.recordings.recording import open_blocks, open_recording
from unfold.link.band import Band
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic
from unfold.listening.driver import DEFAULT_MODEL, Listening, listening_for_packets
from unfold.listening.interface import Findings, StreamListener
from unfold.plugins import load_class

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
RATE, LENGTH, STEP = 480e3, 200_000, 4800
PLACES = [0, 5000, 23_999, 24_000 + 4800, 47_999, 72_000, 130_000, 160_000, 199_999]  # stretches are 24,000 long
LINK = {"devices": 8, "frames": 2, "prefix": 112, "array_z": 1, "array_y": 1, "physical": True, "ebn0_db": 34}


class Click(NamedTuple):
    time_s: float
    value: float
    prior: float


class Clicks(StreamListener):
    """Each sample that is not zero is a row. A value of -1 kills the process."""

    noun, band = "click", Band(Scenario(array_z=1, array_y=1), RATE)
    airtime_s, place_s, stretch_s, lead_s, tail_s = 0.005, 0.005, 0.05, 0.01, 0.02
    decoder = recent_dopplers = None

    def __init__(self):
        self.parent = os.getpid()

    def findings(self, blocks, stretch):
        for number, block in enumerate(reblocked(blocks, STEP)):
            values = block[:, 0].real
            if (values == -1).any():
                os.kill(os.getpid(), signal.SIGKILL)
            places = values.gt(0).nonzero().flatten().tolist()
            rows = [Click((number * STEP + at) / RATE, float(values[at]), stretch.prior) for at in places]
            counts = Counter(clicks=sum(stretch.holds(row.time_s) for row in rows))
            yield Findings(rows, (number + 1) * STEP / RATE, counts, [])

    def repeats(self, one, other):
        return one.value == other.value

    def quality(self, row):
        return 0

    def label(self, row):
        return ""

    def next_prior(self, prior, rows, time_s):
        return rows[-1].value


def clicks(changes=None):
    samples = np.zeros(LENGTH, np.complex64)
    samples[PLACES] = np.arange(1, len(PLACES) + 1)
    for place, value in (changes or {}).items():
        samples[place] = value
    samples.tofile("g001_868M_480k.cf32")
    return samples


def listening(workers, samples=None):
    source = (
        open_recording(Path("g001_868M_480k.cf32"))
        if samples is None
        else open_blocks(iter(np.array_split(samples, 7)))
    )
    return Listening(source, Clicks(), workers=workers)


@pytest.mark.parametrize("workers", [2, 5])
@pytest.mark.parametrize("piped", [False, True])
def test_workers_give_the_same_rows_counts_and_priors(workers, piped):
    samples = clicks()
    alone, shared = listening(1), listening(workers, samples if piped else None)
    rows = list(alone.rows())
    assert [round(row.time_s * RATE) for row in rows] == PLACES and len({row.prior for row in rows}) > 3
    assert list(shared.rows()) == rows
    assert (shared.counts, shared.samples) == (alone.counts, alone.samples) == (Counter(clicks=len(PLACES)), LENGTH)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_damaged_file_keeps_what_was_found_before(workers):
    clicks({110_000: np.nan})
    rows = []
    with pytest.raises(InputError, match="NaN"):
        rows.extend(listening(workers).rows())
    assert [round(row.time_s * RATE) for row in rows] == PLACES[:6]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_file_stops_at_once(workers):
    clicks()
    stopped = listening(workers)
    rows = [stopped.recording.stopping.set() or round(row.time_s * RATE) for row in stopped.rows()]
    assert rows in (PLACES[:1], PLACES[:2], PLACES[:3]) and not multiprocessing.active_children()


def test_a_worker_that_is_killed_is_named():
    clicks({110_000: -1})
    with pytest.raises(InputError, match="lower --workers"):
        list(listening(2).rows())


@pytest.mark.heavy
def test_packets_are_the_same_to_the_last_digit_and_none_is_lost_at_a_cut():
    traffic = Traffic(Scenario(**LINK), 0.3, 130, 1e6, -225e3)
    write_recording(Path("a.sigmf-meta"), traffic.blocks(), 1e6, notes={"offset_hz": -225e3})
    rows, sent = list(unfold.listen("a.sigmf-meta", traffic.codes, **LINK)), list(traffic.packets())
    assert [(row.device, row.payload) for row in rows] == [(one.device, one.payload) for one in sent]
    shared = listening_for_packets(open_recording(Path("a.sigmf-meta")), traffic.codes.numpy(), LINK, workers=2)
    assert traffic.seconds > 3 * shared.listener.stretch_s
    assert list(shared.rows()) == rows


@pytest.mark.heavy
def test_spawned_workers_give_the_same_rows_with_a_class_from_a_file(monkeypatch):
    """As on macOS and Windows, where all that a worker has is pickled."""
    Path("mine.py").write_text("import torch\nclass Mine(torch.nn.Identity): pass\n", encoding="utf-8")
    model, traffic = unfold.load_model(DEFAULT_MODEL, **LINK), Traffic(Scenario(**LINK), 0.15, 130)
    model.mine = load_class("mine.py:Mine")()
    write_recording(Path("a.sigmf-meta"), traffic.blocks(), RATE)
    rows = list(unfold.listen("a.sigmf-meta", traffic.codes, model=model))
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda **_: "spawn")
    shared = unfold.listen("a.sigmf-meta", traffic.codes, model=model, workers=2)
    first = next(shared)
    assert {type(one).__name__ for one in multiprocessing.active_children()} == {"SpawnProcess"}
    assert [first, *shared] == rows


def test_a_prior_stays_while_it_covers_the_dopplers():
    band, seen = Band(Scenario(), 1e6, -225e3), np.linspace(30e3, 42e3, 16)
    prior = Tuner(band, 55e3).next_prior(seen)
    tuner = Tuner(band, 55e3, prior)
    assert tuner.noise_gain == 1 < Tuner(band, 55e3).noise_gain
    assert tuner.next_prior(seen - 3e3) == prior != tuner.next_prior(seen - 9e3)
    assert tuner.next_prior(seen[:5]) is None
