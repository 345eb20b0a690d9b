import math
from itertools import combinations

import pytest
from matplotlib.colors import to_rgb

from unfold.evaluation.plots.styles import styles_of


@pytest.mark.parametrize("built_in", [[], ["unrolled"], ["refined", "unrolled", "genie"]])
def test_runs_get_colours_that_are_far_from_all_others(built_in):
    styles = styles_of(["a", "b", *built_in, "c"])
    assert (
        min(math.dist(to_rgb(one["color"]), to_rgb(other["color"])) for one, other in combinations(styles.values(), 2))
        > 0.3
    )
    assert len({styles[name]["marker"] for name in "abc"}) == 3
