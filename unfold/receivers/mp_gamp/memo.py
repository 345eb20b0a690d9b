"""The frozen layers' estimates of bursts that training meets again and again."""

import hashlib
from collections.abc import Callable

import torch
from torch import Tensor

from unfold.numerics import padded
from unfold.receivers.mp_gamp.estimate import Estimate

MAX_BYTES = 2**30  # about 1,000 bursts of the paper's size; later ones are estimated each time
WITHOUT_SLOTS = ("symbol_logits", "unit", "y")
EMPTY_SLOT = {"taps": -1, "r_variance": 1}


class Memo:
    """Estimates each burst alone, so that what it keeps does not depend on the batch in which a burst first came."""

    def __init__(self, estimate: Callable[[Tensor, Tensor], Estimate]) -> None:
        self.estimate, self.room = estimate, MAX_BYTES
        self.kept: dict[bytes, Estimate] = {}

    def __call__(self, y: Tensor, codes: Tensor) -> Estimate:
        book = _digest(codes)
        parts = [self._one(book + _digest(burst), burst[None], codes) for burst in y]
        slots = max(part.taps.shape[1] for part in parts)
        return Estimate._make(
            torch.cat([x if name in WITHOUT_SLOTS else padded(x, slots, EMPTY_SLOT.get(name, 0)) for x in field])
            for name, field in zip(Estimate._fields, zip(*parts, strict=True), strict=True)
        )

    def _one(self, key: bytes, y: Tensor, codes: Tensor) -> Estimate:
        if key in self.kept:
            return self.kept[key]
        with torch.no_grad():
            estimate = self.estimate(y, codes)
        if self.room > 0:
            self.kept[key], self.room = estimate, self.room - sum(field.nbytes for field in estimate)
        return estimate


def _digest(values: Tensor) -> bytes:
    return hashlib.sha256(values.numpy(force=True).tobytes()).digest()
