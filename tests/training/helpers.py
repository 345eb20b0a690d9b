"""What the tests of training share."""

import json
import struct
import time

import torch
from lightning import Trainer
from wandb.proto.wandb_internal_pb2 import Record

from tests.support import STILL_LINK, TINY_RECEIVER, weights
from unfold import Scenario
from unfold.training import BurstDataModule

STILL = Scenario(**STILL_LINK)
FIT = ["fit", *TINY_RECEIVER, '--model.args={"dropout": 0.2}', "--trainer.enable_progress_bar=false"]
FEW = ["--data.train_bursts=6", "--data.validation_bursts=2"]


def assert_same_weights(first, second):
    torch.testing.assert_close(weights(f"runs/{first}"), weights(f"runs/{second}"), atol=0, rtol=0)


def plain_trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return Trainer(**quiet | options)


def few_bursts(scenario=STILL, **options):
    return BurstDataModule(scenario, **{"train_bursts": 4, "validation_bursts": 2, "test_bursts": 2} | options)


def wandb_records(path):
    """Those of a run that has ended. wandb's service may write the last ones a moment after `finish` returns."""
    for _ in range(200):
        records = list(_records(path))
        if any(record.HasField("exit") for record in records):
            return records
        time.sleep(0.05)
    raise AssertionError(f"{path} has no exit record")


def _records(path):
    """Records are split into chunks inside 32 KiB blocks; chunk types 1 and 4 end one."""
    data, position, record = path.read_bytes(), 7, b""
    while position + 7 <= len(data):
        if 32768 - position % 32768 < 7:
            position += 32768 - position % 32768
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        if position + 7 + length > len(data):
            return
        record += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            yield Record.FromString(record)
            record = b""


def wandb_history(path):
    return [
        {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in record.history.item}
        for record in wandb_records(path)
    ]
