"""The views of the patients by whom the two rounds of [impute] differ.

The second round's sums less the first's are those of the incomplete patients. So each view of the
study is judged once more, on just those of its patients, with the values that were filled in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bfi_flower.study.study import Study
from bfi_flower.study.views import View

_COMPLETE = "[complete]"  # the set of rows that these views lie outside; no model has this name


@dataclass(frozen=True, eq=False)
class IncompleteView(View):
    """The patients of `whole` who were not in the first round."""

    whole: View = field(kw_only=True)

    @property
    def name(self) -> str:
        return f"the incomplete patients among {self.whole.name}"


def incomplete_views(study: Study, views: Sequence[View]) -> dict[View, IncompleteView]:
    """Map each view to that of its incomplete patients. Only an imputed round has any."""
    if not study.imputations:
        return {}

    def design(each: Study) -> Study:
        """The rules on random effects weigh whole sites, which the view of all patients has."""
        return each.replace(heterogeneity={}) if each.random.any() else each

    return {x: IncompleteView(design(x.study), x.models, _COMPLETE, whole=x) for x in views}
