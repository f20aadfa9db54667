import pytest

from hirem_spark.storage import lock, open_files


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr(open_files, "_PAUSE_SECONDS", 0)
    monkeypatch.setattr(lock, "_BACK_OFF_SECONDS", 0.02)
