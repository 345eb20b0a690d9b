"""What every command does with warnings and signals."""

import signal
import warnings

import pytest

from tests.support import SMALL_FLAGS, TINY_FIT
from unfold.cli import main
from unfold.commands import export
from unfold.errors import warn
from unfold.link.bursts import Simulator


def test_each_warning_of_ours_is_one_line(monkeypatch, capsys):
    def run(_):
        for text in ("two\n  lines", "two lines", "another"):
            warn(text)
        warnings.warn("not ours", stacklevel=1)

    monkeypatch.setattr(export, "run", run)
    with pytest.warns(UserWarning, match="not ours"):
        assert main(["export"]) == 0
    assert capsys.readouterr().err == "unfold: warning: two lines\nunfold: warning: another\n"


@pytest.mark.slow
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
@pytest.mark.parametrize("command", ["simulate", "fit", "test"])
def test_a_signal_gives_the_usual_status(command, number, status, monkeypatch, tmp_path, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Simulator, "transmission", lambda *_: signal.raise_signal(number))
    training = [*TINY_FIT, "--trainer.logger=false", "--trainer.limit_val_batches=0"]
    assert main([command, *SMALL_FLAGS, *(["--out=a.npz"] if command == "simulate" else training)]) == status
    assert not list(tmp_path.glob("*.npz"))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
