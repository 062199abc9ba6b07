import time

from bids_dhlmm import _progress as progress


def test_a_log_gets_plain_lines_and_a_silent_step_speaks_up(capsys, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)
    text, deadline = "", time.monotonic() + 60
    with progress.working("fit"):
        assert list(progress.tracked(range(3), "edges", 3, "node")) == [0, 1, 2]
        while "fit: at work" not in (text := text + capsys.readouterr().err):
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert "edges: 100% of 3" in text
    assert "\r" not in text
