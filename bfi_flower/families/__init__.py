"""The families of models. Each is one class, which `FAMILIES` finds by its name in a study.

`base.Family` is the interface. `glm.GLM`, `binary.Binary`, `survival.Survival` and
`hazard.ParametricHazard` hold what several families share.
"""

from bfi_flower.families.base import Family
from bfi_flower.families.binomial import Binomial
from bfi_flower.families.cox import Cox
from bfi_flower.families.custom import Custom
from bfi_flower.families.exponential import Exponential
from bfi_flower.families.fine_gray import FineGray
from bfi_flower.families.gaussian import Gaussian
from bfi_flower.families.gompertz import Gompertz
from bfi_flower.families.negative_binomial import NegativeBinomial
from bfi_flower.families.ordinal import Ordinal
from bfi_flower.families.piecewise import Piecewise
from bfi_flower.families.poisson import Poisson
from bfi_flower.families.polynomial import Polynomial
from bfi_flower.families.weibull import Weibull

_ALL: tuple[type[Family], ...] = (
    Gaussian,
    Binomial,
    Poisson,
    NegativeBinomial,
    Ordinal,
    Cox,
    FineGray,
    Exponential,
    Weibull,
    Gompertz,
    Piecewise,
    Polynomial,
    Custom,
)
FAMILIES = {family.name: family for family in _ALL}
