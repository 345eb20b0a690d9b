"""AER, NMSE, SER and packet error rate as torchmetrics. Each sums counts, so it is exact over batches and ranks."""

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from unfold.evaluation.scores import score
from unfold.link.bursts import Truth
from unfold.receivers.detection import Detection
from unfold.receivers.losses import nmse


class _Ratio(Metric):
    higher_is_better = False
    full_state_update = False
    numerator: Tensor
    denominator: Tensor

    def __init__(self, pilots: int = 0) -> None:
        super().__init__()
        self.pilots = pilots
        self.add_state("numerator", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("denominator", torch.tensor(0), dist_reduce_fx="sum")

    def add(self, values: Tensor) -> None:
        self.numerator += values.sum()
        self.denominator += values.numel()

    def compute(self) -> Tensor:
        return self.numerator / self.denominator


class ActivityErrorRate(_Ratio):
    """The share of devices missed or falsely detected."""

    def update(self, detection: Detection, truth: Truth) -> None:
        self.add(detection.active != truth.active)


class SymbolErrorRate(_Ratio):
    """The share of wrong symbols over all devices, silence counting as a symbol; or over the truly active ones."""

    def __init__(self, active_only: bool = False, pilots: int = 0) -> None:
        super().__init__(pilots)
        self.active_only = active_only

    def update(self, detection: Detection, truth: Truth) -> None:
        wrong = (detection.symbols != truth.symbols)[..., self.pilots :]
        self.add(wrong[truth.active] if self.active_only else wrong)


class PacketErrorRate(_Ratio):
    """The share of the packets sent that were missed or have a wrong symbol."""

    def update(self, detection: Detection, truth: Truth) -> None:
        self.add((detection.symbols != truth.symbols)[..., self.pilots :].any(-1)[truth.active])


class MeanByLayer(_Ratio):
    """The mean over bursts of values [B, layers]."""

    def update(self, values: Tensor) -> None:
        self.numerator = self.numerator + values.sum(0)
        self.denominator += len(values)


class NormalisedMeanSquaredError(_Ratio):
    """The mean of the per-burst ratios, in dB, over the bursts that have an active device."""

    def update(self, detection: Detection, truth: Truth) -> None:
        self.add(nmse(detection.taps, detection.channel, truth)[truth.active.any(1)])

    def compute(self) -> Tensor:
        return 10 * super().compute().log10()


class ErrorsByBurst(Metric):
    """Each burst's wrong symbols of active devices, symbols sent, packet errors and NMSE: what an interval needs."""

    COLUMNS = ("errors", "sent", "packet_errors", "nmse")
    counts: list[Tensor]

    def __init__(self, pilots: int = 0) -> None:
        super().__init__()
        self.pilots = pilots
        self.add_state("counts", [], dist_reduce_fx="cat")

    def update(self, detection: Detection, truth: Truth) -> None:
        scores, sent = score(detection, truth, self.pilots), (truth.symbols[..., self.pilots :] >= 0).sum((1, 2))
        columns = [scores.active_symbol_errors, sent, scores.lost_packets, scores.nmse]
        self.counts.append(torch.stack([column.float() for column in columns], dim=1))

    def compute(self) -> Tensor:
        return dim_zero_cat(self.counts).T
