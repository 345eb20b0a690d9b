"""How far symbol probabilities can be taken at their word."""

from torch import Tensor
from torchmetrics.functional.classification import multiclass_calibration_error


def calibration(probabilities: Tensor, symbols: Tensor) -> tuple[float, float]:
    """The cross-entropy in nats, and the expected calibration error over 15 bins, of [R, |A|] against [R]."""
    entropy = -probabilities.gather(1, symbols[:, None]).clamp(min=1e-30).log().mean()
    error = multiclass_calibration_error(probabilities.double().clamp(0, 1), symbols, probabilities.shape[1], n_bins=15)
    return float(entropy) + 0.0, float(error)  # adding zero turns -0.0 into 0.0
