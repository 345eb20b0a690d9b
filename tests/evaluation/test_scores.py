import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from tests.support import SMALL, burst_of
from unfold.evaluation.intervals import error_rate, mean_db, paired_difference, paired_ratio
from unfold.evaluation.scores import bit_entropy, score
from unfold.evaluation.summary import records_of, summarise_records
from unfold.receivers.detection import Detection
from unfold.receivers.losses import nmse


def test_nmse_counts_missing_taps_and_skips_unused_slots():
    truth = burst_of(SMALL, [0, 5])[0].truth
    dense, taps = truth.channel(torch.arange(48)[None]), torch.tensor([[*range(40, 48), 3, 20, -1]])
    channel = torch.randn(1, 11, 8, 5, 6, dtype=torch.complex64) / 10
    estimate = torch.zeros_like(dense)
    estimate[0, taps[0, :-1]] = channel[0, :-1]
    assert nmse(taps, channel, truth) == pytest.approx(float((estimate - dense).norm() / dense.norm()) ** 2, rel=1e-4)


@pytest.mark.parametrize("bursts", [10, 200])
def test_interval_covers_clustered_errors(bursts):
    rng, true_rate = np.random.default_rng(0), 0.3 * 12 / 640
    draws = rng.binomial(16, 0.75, (300, bursts)) * (rng.random((300, bursts)) < 0.3)
    intervals = [error_rate(errors, 640 * bursts, 16) for errors in draws]
    assert np.mean([low <= true_rate <= high for _, low, high in intervals]) >= 0.94
    assert np.median([high - low for _, low, high in intervals]) < 12 * true_rate / bursts**0.5


def test_no_errors_give_zero_and_an_upper_bound():
    value, low, high = error_rate([0] * 100, 64_000, 16)
    assert value == low == 0
    assert high == pytest.approx(-math.log(0.025) / 4000)


def test_nmse_interval_covers():
    draws = np.random.default_rng(0).gamma(4, 0.25, (400, 30))
    assert np.mean([low <= 0 <= high for _, low, high in map(mean_db, draws)]) == pytest.approx(0.95, abs=0.03)


def test_pilots_carry_no_errors_and_no_information():
    link = replace(SMALL, pilots=2)
    truth, taps = burst_of(link, [0, 1])[0].truth, torch.zeros(1, 1, dtype=torch.long)
    symbols = truth.symbols.clone()
    symbols[0, 0, :2], symbols[0, 1] = 3, -1  # wrong pilots, and a missed packet
    probabilities = 0.1 + 0.6 * torch.nn.functional.one_hot(symbols.clamp(min=0), 4)  # each bit is right at 0.8
    detection = Detection(symbols[..., 0] >= 0, symbols, probabilities, taps, truth.channel(taps))
    (record,) = records_of(score(detection, truth, 2))
    row = summarise_records([record._replace(bit_entropy=bit_entropy(detection, truth, 2))], link)
    assert (row["lost"], row["ser_active"], row["ser_active_trials"]) == (0.5, 0.5, 12)
    assert row["information"] == pytest.approx((1 + math.log2(0.8)) / 2)


def test_packets_are_lost_missed_or_false():
    truth = burst_of(SMALL, [0, 1, 2])[0].truth
    symbols = truth.symbols.clone()
    symbols[0, 0, 5], symbols[0, 1], symbols[0, 3:] = (symbols[0, 0, 5] + 1) % 4, -1, 0
    taps = torch.zeros(1, 1, dtype=torch.long)
    records = records_of(score(Detection(symbols[..., 0] >= 0, symbols, None, taps, truth.channel(taps)), truth))
    row = summarise_records(records * 2, SMALL)
    assert [row[key] for key in ("packets", "lost", "missed", "false")] == pytest.approx([6, 2 / 3, 1 / 3, 3])


@pytest.mark.parametrize(("bursts", "extra"), [(10, 0.1), (60, 0.02), (200, 0.05)])
def test_paired_intervals_cover_and_are_tighter(bursts, extra):
    rng, differences, ratios, separate = np.random.default_rng(0), [], [], []
    for _ in range(200):
        packets = rng.poisson(4, bursts)
        shared = rng.binomial(packets, rng.beta(0.3, 0.7, bursts))  # bad bursts are bad for both
        first, second = (shared + rng.binomial(packets - shared, rate) for rate in (2 * extra, extra))
        differences.append(paired_difference(first, second, packets))
        ratios.append(paired_ratio(first, second))
        separate.append(error_rate(first, packets.sum()))
    for intervals, truth in ((differences, 0.7 * extra), (ratios, (0.3 + 1.4 * extra) / (0.3 + 0.7 * extra))):
        assert np.mean([low <= truth <= high for _, low, high in intervals]) >= 0.92
    widths = [np.median([high - low for _, low, high in intervals]) for intervals in (differences, separate)]
    assert widths[0] < 0.6 * widths[1]


def test_paired_intervals_claim_nothing_from_nothing():
    none, some = [0] * 50, [1, 0] * 25
    assert paired_difference(some, some, [4] * 50) == pytest.approx((0, -0.0142, 0.0142), abs=1e-4)
    assert paired_difference([1], [0], [4])[1:] == (-math.inf, math.inf)
    assert paired_ratio(none, none)[1:] == paired_ratio([2], [1])[1:] == (0, math.inf)
    value, low, high = paired_ratio(none, some)
    assert value == low == 0 < high < 0.2


def test_the_ratio_of_lone_errors_is_wilsons():
    first, second = [1] * 30 + [0] * 4970, [0] * 4990 + [1] * 10
    shares = stats.binomtest(30, 40).proportion_ci(method="wilson")
    assert paired_ratio(first, second) == pytest.approx([3, *(share / (1 - share) for share in shares)], rel=0.02)
