"""Bayesian Federated Inference on Flower. The names below are the whole public surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bfi_flower.errors import BFIError, DataError, PrivacyError, StudyError, TooFewSitesError

if TYPE_CHECKING:
    from bfi_flower.coordinator.arrays import combine_arrays
    from bfi_flower.coordinator.combine import combine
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
    "combine_arrays": "coordinator.arrays",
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
