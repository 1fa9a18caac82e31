import logging
import time

from mosesplugin.runtime.progress import show_progress


def test_progress_log_estimates_remaining_time(caplog, monkeypatch):
    clock = [0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    with caplog.at_level(logging.INFO, "mosesplugin"), show_progress("encoding", 100) as advance:
        clock[0] = 120
        advance(20)
    assert caplog.messages[0] == "encoding: 20%, 8 min left"
