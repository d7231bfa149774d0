"""The columns whose moments (the paper's theta_2) a study asks for beside the fit."""

from bfi_flower.study.design import Part, Product
from bfi_flower.study.formula import Factor
from bfi_flower.study.model import Model


class MomentColumns:
    """Lists the columns whose moments a site sends.

    `descriptives` needs the means and variances of the design columns, and of a gaussian outcome.
    The `stand_in` for a site's rows, on which a refined fit in sealed mode rests, also needs their
    covariances and X'y. It adds the offsets, and any covariate that the design holds only inside an
    interaction or a power.
    """

    def __init__(self, model: Model, *, descriptives: bool, stand_in: bool) -> None:
        self.model, self.stand_in = model, stand_in
        self.any = descriptives or stand_in
        products = list(model.design.products) if self.any else []
        self.sources: dict[str, list[Part]] = {}
        if stand_in:
            self.sources = {name: self._source(name) for name in model.formula.covariates}
            products += [(Part(factor),) for factor in model.formula.offsets]
            products += [(part,) for parts in self.sources.values() for part in parts]
        if descriptives and model.measured:
            products.append((Part(model.measured),))
        self.products: list[Product] = list(dict.fromkeys(products))
        self.numeric = [
            self.products.index((parts[0],))
            for name, parts in self.sources.items()
            if not model.columns[name].levels
        ]
        self.names = [model.design.name(parts) for parts in self.products]

    def _source(self, name: str) -> list[Part]:
        """The columns from which all uses of `name` can be rebuilt."""
        if levels := self.model.columns[name].levels:
            return [Part(Factor(name), level) for level in range(1, len(levels))]
        uses = [factor for factor in self.model.formula.factors if factor.column == name]
        for kind in ("log", "sqrt", "plain", "rcs"):  # a spline's first column is x itself
            for factor in uses:
                if factor.kind == kind:
                    return [Part(factor)]
        return [Part(Factor(name))]
