import math
from itertools import combinations

import pytest
from matplotlib.colors import to_rgb

from unfold.evaluation.plots.styles import labels_of, styles_of


@pytest.mark.parametrize(
    "expected",
    [
        {"runs/a/checkpoints/last.ckpt": "a", "runs/b/checkpoints/last.ckpt": "b", "refined": "refined"},
        {"x/a/checkpoints/last.ckpt": "x/a", "y/a/checkpoints/last.ckpt": "y/a"},
        {"a/checkpoints/best.ckpt": "a/best.ckpt", "b/checkpoints/best.ckpt": "b/best.ckpt", "last.ckpt": "last.ckpt"},
        {"runs/lamp/checkpoints/last.ckpt": "runs/lamp", "lamp": "lamp", "src/mine.py:Mine": "mine.py:Mine"},
        {"ours w/o EM": "ours w/o EM", "AMP/EM": "AMP/EM", "/tmp/mine-*": "mine-*"},
    ],
)
def test_labels_are_short_and_differ(expected):
    assert labels_of(list(expected)) == expected


@pytest.mark.parametrize("built_in", [[], ["unrolled"], ["refined", "unrolled", "genie"]])
def test_runs_get_colours_that_are_far_from_all_others(built_in):
    styles = styles_of(["a", "b", *built_in, "c"])
    assert (
        min(math.dist(to_rgb(one["color"]), to_rgb(other["color"])) for one, other in combinations(styles.values(), 2))
        > 0.3
    )
    assert len({styles[name]["marker"] for name in "abc"}) == 3
