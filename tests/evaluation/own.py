"""Users' receivers that take no time, for the tests of `compare` and `sweep`."""

from pathlib import Path

from tests.support import SMALL_LINK

LINK = {"small": SMALL_LINK | {"bursts": 6}}
GUESS = """
import torch
from unfold.parts import Receiver

class Guess(Receiver):
    \"\"\"It calls the first devices active, whatever it receives.\"\"\"

    def __init__(self, scenario, count=COUNT):
        super().__init__(scenario)
        self.count = torch.nn.Parameter(torch.tensor(float(count)))

    def beliefs(self, y, codes):
        logits = (self.count - 0.5 - torch.arange(len(codes))).expand(len(y), -1)
        return self.without_channel(logits, torch.zeros(len(y), len(codes), y.shape[3], len(self.levels)))
"""


def guess(count, file=None):
    """Write the class to the current folder, and return its name."""
    path = Path(file or f"guess{count}.py")
    path.write_text(GUESS.replace("COUNT", str(count)))
    return f"{path}:Guess"
