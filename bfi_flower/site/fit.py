"""A site's fit from its table, for those who combine fits by hand."""

from dataclasses import replace

from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.release import design_matrix
from bfi_flower.recipe import fit_rows
from bfi_flower.study.checks import check_site_name
from bfi_flower.study.study import Study
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.tables.read import Data


def fit_site(study: Study, data: Data, site: str = "site") -> SiteFit:
    """Fit the study's model to one site's table, for `combine`.

    This is the arithmetic alone: no disclosure rule is applied and nothing is encrypted.

    Args:
        study: The study, whose model and prior are used.
        data: A DataFrame, or the path of a file.
        site: The site's name. Fits that are combined need different names.

    Returns:
        A fit with the posterior mode `theta_hat`, the curvature `A_hat` of the negative log
        posterior there, the prior precision `Lambda`, the number of patients `n`, and `notes`.

    >>> fit = fit_site(study, patients[patients.hospital == "A"], site="A")
    >>> fit.n, fit.theta_hat.round(2).tolist()
    (300, [0.2, 0.67, -0.53])
    """
    check_site_name(str(site))
    rows = study_rows(study, data, id_column=study.id)
    fit = fit_rows(study, str(site), rows, design_matrix(study, rows))
    return replace(fit, notes=(*rows.cautions, *fit.notes)) if rows.cautions else fit
