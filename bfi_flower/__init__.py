"""Bayesian Federated Inference on Flower: one regression across hospitals that share no rows.

A `Study` describes the model. `simulate` plays the whole federation on one machine, and `fit_site`
with `combine` does its arithmetic alone. Both ways give a `Result`. The names in `__all__` are the
whole public API.

The other examples in this package go on from this one, and use its `patients`, `study` and
`result`.

>>> import numpy as np
>>> import pandas as pd
>>> from bfi_flower import Result, Study, combine, fit_site, simulate
>>> rng = np.random.default_rng(0)
>>> age, treated = rng.normal(60, 10, 900), rng.integers(2, size=900)
>>> died = rng.logistic(size=900) < 0.05 * (age - 60) - 0.5 * treated
>>> patients = pd.DataFrame(
...     {"hospital": list("ABC") * 300, "age": age, "treated": treated, "died": died * 1}
... )
>>> study = Study(
...     name="mortality",
...     family="binomial",
...     formula="died ~ age + treated",
...     columns={"age": {"center": 60, "scale": 10}},
... )
>>> result = simulate(study, patients, site_column="hospital")
>>> result.ratios().round(2)
         ratio  lower  upper
age       1.90   1.63   2.21
treated   0.73   0.55   0.96
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bfi_flower.errors import BFIError, DataError, PrivacyError, StudyError, TooFewSitesError

if TYPE_CHECKING:
    from bfi_flower.coordinator.combine import combine, combine_arrays
    from bfi_flower.flower.client import client_app
    from bfi_flower.flower.simulate import simulate
    from bfi_flower.flower.strategy import BFIStrategy
    from bfi_flower.imputation import impute, pool_imputations
    from bfi_flower.result import Result
    from bfi_flower.site.fit import fit_site
    from bfi_flower.study.study import Study

__all__ = [
    "BFIError",
    "BFIStrategy",
    "DataError",
    "PrivacyError",
    "Result",
    "Study",
    "StudyError",
    "TooFewSitesError",
    "client_app",
    "combine",
    "combine_arrays",
    "fit_site",
    "impute",
    "pool_imputations",
    "simulate",
]

# Loaded on first use, so that `bfi-flower --help` does not wait for pandas and Flower.
_HOMES = {
    "BFIStrategy": "flower.strategy",
    "Result": "result",
    "Study": "study.study",
    "client_app": "flower.client",
    "combine": "coordinator.combine",
    "combine_arrays": "coordinator.combine",
    "fit_site": "site.fit",
    "impute": "imputation",
    "pool_imputations": "imputation",
    "simulate": "flower.simulate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
