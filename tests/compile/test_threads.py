import threading

import pytest
import torch

from unfold.compile.threads import in_order

pytestmark = pytest.mark.usefixtures("two_threads")


def test_results_keep_their_order_when_a_later_one_ends_first():
    second_is_done = threading.Event()

    def work(item):
        assert item or second_is_done.wait(30)
        if item == 1:
            second_is_done.set()
        return item, torch.get_num_threads()

    assert list(in_order(work, range(9), most=8)) == [(item, 1) for item in range(9)]
    assert torch.get_num_threads() == 2


def test_it_reads_only_just_ahead():
    items = iter(range(100))
    results = in_order(abs, items, most=2)
    assert next(results) == 0
    results.close()
    assert next(items) < 8
    assert torch.get_num_threads() == 2


def test_a_workers_error_reaches_the_reader():
    with pytest.raises(ZeroDivisionError):
        list(in_order(lambda item: 1 / item, [2, 1, 0, 3], most=2))
    assert torch.get_num_threads() == 2
