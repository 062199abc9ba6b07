import errno
import logging
import socket
import sqlite3

import pytest

from bids_dhlmm.errors import as_app_error
from bids_dhlmm.io.write import _locks
from bids_dhlmm.io.write._locks import Busy, locked
from tests.files import put


@pytest.fixture(params=["flock", "no flock"])
def lock(request, tmp_path, monkeypatch):
    monkeypatch.setattr(_locks, "_has_flock", lambda _: request.param == "flock")
    for name, seconds in {"LEASE": 0.6, "QUIET_WAIT": 0.0}.items():
        monkeypatch.setattr(_locks, name, seconds)
    return tmp_path / "a.lock"


def test_a_wait_for_a_living_job_is_explained_and_ends(lock, caplog):
    logging.getLogger(_locks.__name__).addHandler(caplog.handler)
    caplog.set_level(logging.INFO, _locks.__name__)
    with locked(lock), pytest.raises(Busy, match="still holds"), locked(lock, patience=0.2):
        pass
    logging.getLogger(_locks.__name__).removeHandler(caplog.handler)
    assert "Waiting for another job" in caplog.text


def test_a_dead_jobs_lock_is_taken_over(lock):
    with locked(lock):
        marker = lock.read_text()
    put(lock, marker.replace(socket.gethostname(), "another-node"))
    with locked(lock, patience=0), pytest.raises(Busy), locked(lock, patience=0):
        pass


def test_a_full_disk_has_its_code_however_it_is_wrapped():
    wrapped = RuntimeError("drawing failed")
    wrapped.__cause__ = OSError(errno.EDQUOT, "Disk quota exceeded")
    for error in (wrapped, sqlite3.OperationalError("database or disk is full")):
        known = as_app_error(error)
        assert known.exit_code == 74
        assert "Free some space" in str(known)
