"""A site's fit from its table, for those who combine fits by hand."""

from dataclasses import replace

from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.local_fit import design_matrix, fit_rows
from bfi_flower.study.checks import check_site_name
from bfi_flower.study.study import Study
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.tables.read import Data


def fit_site(study: Study, data: Data, site: str = "site") -> SiteFit:
    """One site's `theta_hat`, `A_hat`, `Lambda` and `n`, from a DataFrame or a file.

    This is the arithmetic alone: no policy is applied and nothing is encrypted.
    """
    check_site_name(str(site))
    rows = study_rows(study, data, id_column=study.id)
    fit = fit_rows(study, str(site), rows, design_matrix(study, rows))
    return replace(fit, notes=(*rows.cautions, *fit.notes)) if rows.cautions else fit
