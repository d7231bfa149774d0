"""A methods paragraph that says what this run did, and nothing that it did not."""

import numpy as np

from bfi_flower.inference.layout import PER_SITE
from bfi_flower.results.record import Record
from bfi_flower.study.study import Study
from bfi_flower.text import counted


def methods(record: Record) -> str:
    study = record.study
    size = f" ({counted(record.n, 'complete record')}" if record.n else ""
    size += f", {counted(record.events, 'event')})" if record.events else ")" if size else ""
    sentences = [
        f"Results from {counted(len(record.included), 'site')}{size} were combined by Bayesian "
        "Federated Inference (Jonker, Pazira and Coolen, doi:10.1017/rsm.2025.6) with bfi_flower.",
        f"Each site fitted {_model(study)} by maximum a posteriori estimation{_prior(study)}.",
        _combination(record),
        _heterogeneity(study),
        _route(record),
    ]
    if record.left_out:
        sentences.append(f"Not included: {counted(len(record.left_out), 'site')}.")
    sentences.append(
        "Intervals are 95% credible intervals from the Gaussian approximation of the posterior, "
        "and p-values are from two-sided Wald tests."
    )
    return " ".join(sentences)


def _model(study: Study) -> str:
    details = [study.formula] if study.model.family.has_likelihood else []
    if study.model.family.partial:
        details.append(f"{'Efron' if study.model.efron else 'Breslow'}'s method for ties")
    if study.survival.cuts:
        details.append(f"cut at {', '.join(f'{cut:g}' for cut in study.survival.cuts)}")
    if study.survival.order is not None:
        details.append(f"order {study.survival.order}")
    return study.model.family.title + (f" ({'; '.join(details)})" if details else "")


def _prior(study: Study) -> str:
    def described(precision: object) -> str:
        return f"precision {precision:g}" if isinstance(precision, float) else "precisions by term"

    if not study.model.family.has_likelihood:
        return ""
    prior = study.prior
    text = f", under a zero-mean Gaussian prior with {described(prior.precision)}"
    if prior.site_precision:
        text += f" (another at {counted(len(prior.site_precision), 'site')})"
    if prior.combined_precision is not None:
        text += f", and {described(prior.combined_precision)} in the combined model"
    if study.model.family.linear:
        where = "as in the R package BFI" if study.model.r_bfi else "on the log scale"
        text += f", with the error variance treated {where}"
    return text


def _combination(record: Record) -> str:
    if record.method == "bfi":
        return "The local estimates and curvatures were combined once, by the BFI closed forms."
    if record.study.model.family.linear:
        return "The pooled estimate was computed exactly from the sites' sufficient statistics."
    return (
        "The combined estimate was refined by maximising a sum of stand-ins for the local "
        "likelihoods, each matched to that site's curvature and covariate moments."
    )


def _heterogeneity(study: Study) -> str:
    varying = [
        f"{', '.join(np.array(study.terms)[[each == by for each in study.varies_by]])} by "
        + ("site" if by == PER_SITE else f"the sites' {by}")
        for by in dict.fromkeys(study.varies_by)
        if by
    ]
    if not varying:
        return "All parameters were taken to be equal across sites."
    return f"Parameters were taken to be equal across sites, except {' and '.join(varying)}."


def _route(record: Record) -> str:
    if record.route == "simulated":
        mode = "masked" if record.study.masked else "encrypted"
        return (
            f"The {mode} round was simulated on one machine that held all the data, under the "
            f'disclosure policy "{record.policy}".'
        )
    if record.route == "plain":
        return "The local fits were combined directly, without encryption or disclosure rules."
    seen = ", masked so that only sums over sites could be opened" if record.study.masked else ""
    return f"No patient record left a site: each sent one signed and encrypted summary{seen}."
