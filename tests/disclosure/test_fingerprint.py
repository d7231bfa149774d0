import numpy as np

from bfi_flower.disclosure.fingerprint import Fingerprint, Labelled
from bfi_flower.models import row_sums


def test_it_is_the_same_in_blocks_and_with_levels_read_in_place(monkeypatch):
    rng, numbers = np.random.default_rng(0), np.array([7.0, -0.0, 0.25])
    level, x = rng.integers(3, size=4567), rng.normal(size=4567).round(2)
    values = {"x": x, "gaps": np.where(np.arange(4567) < 600, np.nan, x**2), "one": x * 0}
    whole = Fingerprint.of(values | {"level": numbers[level]})
    monkeypatch.setattr(row_sums, "_BLOCK_CELLS", 1)
    blocks = Fingerprint.of(values | {"level": Labelled(level.astype(float), numbers)})
    np.testing.assert_allclose(blocks.correlations, whole.correlations, atol=1e-14)
    assert blocks.to_json() | {"correlations": ""} == whole.to_json() | {"correlations": ""}
    assert whole.ends["x"] == [*np.unique(x)[:3], *np.unique(x)[-3:]]
