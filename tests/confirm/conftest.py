import pytest

from bfi_flower.crypto.commitments import add_commitments


@pytest.fixture(autouse=True)
def commitments(monkeypatch):
    """They change no number and take most of the time, so only the test of a year has real ones."""
    monkeypatch.setattr("bfi_flower.crypto.commitments.commit", lambda *_: add_commitments([]))
