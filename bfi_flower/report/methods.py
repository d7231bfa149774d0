"""A methods paragraph that says what this run did, and nothing that it did not."""

import numpy as np

from bfi_flower.families.custom import Custom
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.recipe import channel_of
from bfi_flower.report import described, imputation
from bfi_flower.report.accuracy import errors_name
from bfi_flower.report.labels import (
    eligibility,
    further_models,
    model_words,
    named_models,
    study_label,
    term_label,
)
from bfi_flower.report.section import sentences, split
from bfi_flower.results.caution import Rank, ranked
from bfi_flower.results.flow import flow
from bfi_flower.results.joint_tests import joint_tests
from bfi_flower.results.nested import nearest_nested
from bfi_flower.results.record import CLOSED_FORMS, Confirmation, Record
from bfi_flower.study.exact_fits import is_least_squares
from bfi_flower.study.formula import parse_formula
from bfi_flower.study.study import Study
from bfi_flower.text import all_of, counted

_NO_CHECKS = "No site's own fit was seen, so there are no checks by site or by term."
_NOT_EXACT = "With an error variance for each site, this approximates the pooled fit."

_ONE_STEP = (
    ". The estimate is one Newton step on their sum with the prior, from a start that the "
    "trustee chose."
)


def methods(record: Record) -> str:
    """The patients and their privacy, the tables, the models, and last what limits the accuracy."""
    text = sentences(
        _opening(record),
        _route(record),
        _exclusions(record),
        *described.methods(record),
        imputation.methods(record),
        _follow_up(record) if record.follow_up else sentences(_fit(record), _combination(record)),
        not record.study.treatment and _heterogeneity(record),
        not (record.local or record.follow_up) and _NO_CHECKS,
        _intervals(record),
        _further(record),
        _subgroups(record),
        _joint_tests(record),
        _noise(record),
        _doubts(record),
    )
    return " ".join(dict.fromkeys(split(text)))


def _opening(record: Record) -> str:
    sites = len(record.included)
    where = f" at {record.site_count:,} of them" if record.site_count < sites else ""
    counts = [
        record.n
        and counted(record.n, "record" if record.imputation else "complete record") + where,
        record.event_count and counted(record.event_count, "event"),
    ]
    size = ", ".join(str(count) for count in counts if count)
    rounds = record.confirmation.rounds if record.confirmation else 1 + bool(record.imputation)
    version = f" {record.version}" if record.version else ""
    return (
        f"Results from {counted(sites, 'site')}{f' ({size})' if size else ''} were "
        f"combined in {f'{rounds} rounds' if rounds > 1 else 'one round'} by Bayesian Federated "
        "Inference (Jonker, Pazira and Coolen, "
        f"doi:10.1017/rsm.2025.6) with bfi_flower{version}."
    )


def _route(record: Record) -> str:
    study = record.study
    if record.route == "plain":
        return "The local fits were combined directly, without encryption or disclosure rules."
    summary = "one signed and encrypted summary"
    if record.imputation or (record.confirmation and record.follow_up):
        summary += " a round"
    summary += channel_of(study).in_methods
    if record.route == "encrypted":
        return f"No patient record left a site: each sent {summary}."
    return (
        "The round was simulated on one machine that held all the data, under the disclosure "
        f'policy "{record.policy}": each site sent {summary}.'
    )


def _exclusions(record: Record) -> str:
    study, counts, excluded = record.study, flow(record), []
    for name, why in (("ineligible", "as not eligible"), ("incomplete", "for a missing value")):
        if counts[name]:
            excluded.append(f"{counted(counts[name], 'patient')} {why}")
    if record.left_out:
        sites = f"{counted(len(record.left_out), 'site')} that refused or gave no usable answer"
        patients = f", with {counted(record.refused, 'patient')}" if record.refused else ""
        excluded.append(sites + patients)
    uncounted = not isinstance(study.model.family, Custom) and counts["incomplete"] is None
    return sentences(
        "derive" in study.settings() and "Each site made the derived variables by the same rules.",
        study.include and f"Eligibility required that {eligibility(study)}.",
        excluded and f"Excluded were {', and '.join(excluded)}.",
        record.plan and counts["ineligible"] is None and "The number not eligible was withheld.",
        uncounted and "Patients with a missing value were excluded; their number was not sent.",
    )


def _fit(record: Record) -> str:
    study, model = record.study, model_words(record.study.model)
    if record.step or record.ladder or study.is_exact:
        return f"{_subject(record)} was {model}{_prior(study)}."
    return f"Each site fitted {model} by maximum a posteriori estimation{_prior(study)}."


def _subject(record: Record) -> str:
    return "The main model" if record.models else "The model"


def _prior(study: Study) -> str:
    def said(precision: object) -> str:
        return f"precision {precision:g}" if isinstance(precision, float) else "precisions by term"

    prior = study.prior
    text = f", under a zero-mean Gaussian prior with {said(prior.precision)}"
    if prior.site_precision:
        text += f" (another at {counted(len(prior.site_precision), 'site')})"
    if prior.combined_precision is not None:
        text += f", and {said(prior.combined_precision)} in the combined model"
    return study.model.family.describe_prior(text)


def _combination(record: Record) -> str:
    study, ladder = record.study, record.ladder
    linear = bool(study.model.measured)
    if (step := record.step) and step.degree == CLOSED_FORMS:
        return "The estimate is only the minimum of the sites' summed parabolas, and no fit."
    if (reached := step or ladder) and reached.degree > CLOSED_FORMS:
        return sentences(
            f"Each site summarised its log-likelihood by a polynomial of degree {reached.degree}"
            + (_ONE_STEP if step else ", and the estimate maximises their sum with the prior."),
            linear and study.own[-1] and _NOT_EXACT,
        )
    if step and not linear:
        return f"The pooled estimate was {_computed(study)} from the pooled counts."
    if linear and study.random.any():
        return "The mixed model was fitted exactly, by REML, from the sites' sufficient statistics."
    if record.method == "bfi" or ladder:
        return "The local estimates and curvatures were combined once, by the BFI closed forms."
    if linear:
        source = f"the sites' sufficient statistics{_reml(study)}"
        return f"The pooled estimate was {_computed(study)} from {source}."
    return (
        "The combined estimate was refined by maximising a sum of stand-ins for the local "
        "likelihoods, each matched to that site's curvature and covariate moments."
    )


def _computed(study: Study) -> str:
    return "computed" if study.privacy.noise else "computed exactly"


def _reml(study: Study) -> str:
    return "" if study.model.r_bfi else ", with the error variance by restricted likelihood (REML)"


def _noise(record: Record) -> str:
    if not (noise := record.study.privacy.noise) or record.route == "plain":
        return ""
    return (
        f"The trustee added random noise of the size of about {noise:g} "
        f"patient{'' if noise == 1 else 's'} to the sums behind the estimates, and the standard "
        "errors include it. Counts are exact, and the noise is not differential privacy."
    )


def _doubts(record: Record) -> str:
    """The warnings on the accuracy of the numbers, each without its remedy."""
    grave = (each for each in record.cautions if each.rank in (Rank.FAR_OFF, Rank.DOUBTFUL))
    findings = [split(text)[0].rstrip(".") + "." for text in ranked(grave)]
    return sentences("On accuracy, the software warned as follows.", *findings) if findings else ""


def _confirmation(confirmation: Confirmation) -> str:
    outcome = "The steps had not converged by then."
    if confirmation.converged:
        outcome = "The last step was under 0.1 standard errors, or within the noise, or exact."
    return (
        f"The first round's estimate was followed by {counted(confirmation.rounds - 1, 'round')} "
        "in which each site evaluated its likelihood at the estimate so far, for a Newton step on "
        f"their sum. {outcome}"
    )


def _follow_up(record: Record) -> str:
    study, treatment = record.study, record.study.treatment
    if record.confirmation:
        return sentences(
            f"{_subject(record)} was {model_words(study.model)}{_prior(study)}.",
            _confirmation(record.confirmation),
            "Predictive performance is apparent, and that of the estimate before the last step.",
        )
    if not treatment:
        step = "The estimate is one Newton step from the anchor."
        if record.follow_up and record.follow_up.cut_short:
            step = "The estimate is a Newton step from the anchor that was cut short, and no fit."
        if is_least_squares(study):
            step = f"The pooled estimate was {_computed(study)} from these sums{_reml(study)}."
        is_apparent = record.follow_up and record.follow_up.apparent
        return (
            f"Each site evaluated {model_words(study.model)} at public coefficients, the anchor, "
            f"and returned sums over its rows. {step} Predictive performance is that of the "
            f"anchor{', and is apparent performance' if is_apparent else ''}."
        )
    source = f"the known probability of treatment, {treatment.probability}"
    if treatment.propensity:
        source = f"a logistic propensity model ({treatment.propensity})"
    if treatment.trim:
        source += f", with propensities held between {treatment.trim:g} and {1 - treatment.trim:g}"
    return (
        f"The average effect of {treatment.column} ({study.formula}) was estimated by inverse "
        f"probability weighting, from {source}, with the weights taken as known and no prior."
    )


def _variation(study: Study) -> str:
    varying = [
        f"{', '.join(np.array(study.terms)[[each == by for each in study.varies_by]])} by "
        + ("site" if by == PER_SITE else f"the sites' {by}")
        for by in dict.fromkeys(study.varies_by)
        if by
    ]
    if study.random.any():
        terms = (term_label(study.model, term) for term in np.array(study.terms)[study.random])
        varying.append(f"{'; '.join(terms)} with independent normal site effects")
    return " and ".join(varying)


def _heterogeneity(record: Record) -> str:
    if not (varying := _variation(record.study)):
        return "All parameters were taken to be equal across sites."
    return sentences(
        f"Parameters were taken to be equal across sites, except {varying}.",
        record.uncertainty.random
        and "An SD between sites has a profile-likelihood interval and a likelihood-ratio test.",
    )


def _intervals(record: Record) -> str:
    errors, has_t = errors_name(record), record.uncertainty.df is not None
    if record.study.errors == "model" and not record.study.treatment and not has_t:
        return (
            "Intervals are 95% credible intervals from the Gaussian approximation of the "
            "posterior, and p-values are from two-sided Wald tests."
        )
    return f"Standard errors are {errors}, with 95% intervals and two-sided Wald tests from " + (
        "Student's t." if has_t else "the normal distribution."
    )


def _estimation(record: Record) -> str:
    if record.confirmation and record.follow_up:
        return _confirmation(record.confirmation)
    return _combination(record)


def _further(main: Record) -> str:
    """The further models, and then once each way in which the fitting of some of them differs."""
    if not (models := further_models(main)):
        return ""
    said, differences = set(split(_fitting(main))), dict[str, list[str]]()
    for name, record in models.items():
        for sentence in split(_fitting(record)):
            if sentence not in said:
                differences.setdefault(sentence, []).append(f'"{name}"')
    listed = "; ".join(f'"{name}", {_further_model(main, each)}' for name, each in models.items())
    return sentences(
        f"{'The further models were' if len(models) > 1 else 'A further model was'} {listed}.",
        all(each.n == main.n for each in models.values())
        and "All models were fitted to the same complete records.",
        *(f"For {all_of(names)}, {_continued(text)}" for text, names in differences.items()),
    )


def _continued(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]


def _fitting(record: Record) -> str:
    return sentences(_estimation(record), _heterogeneity(record), _intervals(record))


def _further_model(main: Record, record: Record) -> str:
    study = record.study
    text = model_words(study.model, main.study.model)
    if record.n != main.n:
        text += f" of {counted(record.n, 'patient')}"
    if study.include != main.study.include:
        text += f", in the subgroup whose {eligibility(study)}"
    if constant := [
        x for x in parse_formula(study.formula).covariates if x not in study.model.columns
    ]:
        text += f", with no term for {all_of(study_label(study, x) for x in constant)}"
    return text + (_prior(study) if _prior(study) != _prior(main.study) else "")


def _subgroups(record: Record) -> str:
    study = record.study
    if not (columns := study.subgroup_models.values()):
        return ""
    return (
        f"Subgroups by {all_of(study_label(study, name) for name in columns)} were examined one at "
        "a time, among the patients who have that value, by adding it and its interaction with "
        f"{study_label(study, study.describe.by or '')} to the main model, without a correction "
        "for multiple testing."
    )


def _joint_tests(record: Record) -> str:
    tests = [test for each in (record, *record.models.values()) for test in joint_tests(each)]
    tested = [
        any(test.is_curve for test in tests) and "curves",
        any(len(test.columns) > 1 for test in tests) and "interactions",
        nearest_nested(named_models(record)) and "nested models",
    ]
    names = [name for name in tested if isinstance(name, str)]
    return f"Joint Wald tests were used for {all_of(names)}." if names else ""
