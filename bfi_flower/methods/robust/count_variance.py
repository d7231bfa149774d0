"""What to say of a Poisson model's assumption. Nothing here leaves a site."""

from collections.abc import Iterable

from bfi_flower.study.advice import poisson_remedy
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows


def variance_notes(study: Study, sites: Iterable[Rows]) -> list[str]:
    """For those who see the rows, of one site or of all: a warning if the counts do not vary as
    the study's errors assume. It holds a number that no payload does, so it is never sent.
    """
    model = study.model
    if not model.family.assumption or study.errors != "model" or study.treatment:
        return []
    each = [
        model.observations(rows.values, model.design.matrix(rows.values, rows.n))
        for rows in sites
        if rows.n
    ]
    dispersion = model.family.check_assumption(each, study.combined_prior)
    if dispersion is None:
        return []
    return [
        f"The variance of {model.outcome} is about {dispersion:.2g} times its mean, where a "
        "Poisson model takes them to be equal. Its intervals are therefore too "
        f"{'narrow' if dispersion > 1 else 'wide'}, by a factor near "
        f"{max(dispersion, 1 / dispersion) ** 0.5:.1f}. {poisson_remedy(study, dispersion < 1)}"
    ]
