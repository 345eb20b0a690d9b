"""Outputs are claimed before the work, and long work reports its progress."""

import pytest

from unfold.errors import InputError
from unfold.io import progress
from unfold.io.files import locked, output


def test_an_existing_file_is_replaced_only_if_it_is_ours_or_on_request(tmp_path):
    (path := tmp_path / "out.csv").write_text("rows")
    for ours in (None, lambda _: False, lambda _: 1 / 0):
        with pytest.raises(InputError, match="--overwrite"), output(path, ours=ours):
            pass
    with pytest.raises(InputError, match="also an input"), output(path, inputs=[path], overwrite=True):
        pass
    for leave in ({"overwrite": True}, {"ours": lambda found: found.read_text() == "rows"}):
        with output(path, **leave):
            pass
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["out.csv", "."])
def test_a_second_writer_is_refused_under_any_name_and_no_lock_is_left(tmp_path, name):
    (folder := tmp_path / "folder").mkdir()
    (link := tmp_path / "link").symlink_to(folder)
    with locked(folder / name):
        for _ in range(2):
            with pytest.raises(InputError, match="another command"), locked(link / name):
                pass
    with locked(link / name):
        pass
    assert sorted(tmp_path.rglob("*")) == [folder, link]


def test_a_log_gets_whole_lines_with_the_time_left_and_a_short_run_gets_none(monkeypatch, capsys):
    with progress.progress(4, "bursts") as done:
        done.update(2)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "LOG_INTERVAL_S", 1e-9)
    with progress.progress(4, "bursts") as done:
        done.update(2)
    log = capsys.readouterr().err
    assert log.startswith("2 of 4 bursts in 00:") and log.endswith(" left\n") and "\r" not in log
