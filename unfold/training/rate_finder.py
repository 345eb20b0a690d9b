"""What Lightning's learning-rate finder is shown in place of the loss.

The loss differs far more between batches than between two steps, and the finder would suggest a rate from that noise.
So it is shown the change from the loss of the starting weights on the same batch.
"""

from collections.abc import Callable

import torch
from lightning import LightningModule
from torch import Tensor

from unfold.io.private_api import rate_finder

DECIMALS = 2  # the finder divides by the rate, so a smaller change would make the lowest rates look best


class FinderBaseline:
    """The weights at the start of a search, if one is running."""

    def __init__(self, module: LightningModule | None = None) -> None:
        finder = rate_finder(module.trainer) if module else None
        self.weights = list(module.parameters()) if module and finder else []
        self.starts = [weight.detach().clone() for weight in self.weights]
        if finder:
            finder.early_stop_threshold = None  # it would take any negative value for divergence

    def shown(self, loss: Tensor, loss_again: Callable[[], Tensor]) -> Tensor:
        """It has the gradient of `loss`."""
        if not self.weights:
            return loss
        self._swap()
        with torch.no_grad():
            change = loss - loss_again()
        self._swap()
        return loss - loss.detach() + change.round(decimals=DECIMALS)

    def _swap(self) -> None:
        for index, weight in enumerate(self.weights):
            weight.data, self.starts[index] = self.starts[index], weight.data
