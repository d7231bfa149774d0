"""The remedies that warnings and errors name: the nearest settings that would serve better."""

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.families.custom import Custom
from bfi_flower.families.gaussian import Gaussian
from bfi_flower.families.glm import CanonicalGLM
from bfi_flower.inference.cluster import FEWEST_SITES
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.study.study import Study
from bfi_flower.study.toml_text import assignment
from bfi_flower.study.varying_terms import level_position
from bfi_flower.text import listing

TRUSTEE = '[privacy] mode = "trustee" with method = "refined"'


def with_a_trustee(study: Study, sentence: str) -> str:
    """A sentence on what trustee mode would do better, to append; nothing in that mode."""
    return "" if study.has_trustee else f" {sentence}"


def small_site_remedy(study: Study) -> str:
    """Where sites are too small for the closed forms."""
    family = study.model.family
    if isinstance(family, Custom):
        return "Use fewer terms, or fewer and larger sites."
    if study.has_trustee or (
        isinstance(family, Gaussian) and not (study.hides_sites and study.own.any())
    ):
        return 'Set method = "refined".'
    if isinstance(family, CanonicalGLM) and not study.hides_sites:
        return 'Set method = "refined", best with [privacy] mode = "trustee".'
    return f"Set {TRUSTEE}."


def differing_sites_remedy(study: Study) -> str:
    """Where a sum shows that the sites differ, but not in which terms."""
    level, together = level_position(study.terms), study.model.family.together
    if together and not study.own[-1]:
        return f"Consider {assignment(together, PER_SITE)} under [heterogeneity]."
    if level is None or study.own[level]:
        return (
            "The estimates are averages of effects that differ; sealed mode shows in which terms."
        )
    term = study.terms[level]
    per_site = assignment(term, PER_SITE)
    if study.pairwise and study.method == "refined":  # that fit takes no per-site terms
        return f"Consider {per_site} under [heterogeneity], with {TRUSTEE}."
    if study.has_trustee and study.method == "refined" and study.errors == "model":
        return f"Consider {per_site}, or {assignment(term, 'random')}, under [heterogeneity]."
    return f"Consider {per_site}, or another term, under [heterogeneity]."


def poisson_remedy(study: Study, vary_less: bool = False) -> str:
    """Where counts vary otherwise than a Poisson model assumes."""
    or_else = "" if vary_less else ' Or use family = "negative-binomial".'
    if not study.random.any():
        return f'Set errors = "robust" in the study.{or_else}'
    errors = "robust" if study.hides_sites else "cluster"
    remedy = f'For errors without that assumption, remove "random" and set errors = "{errors}".'
    return remedy + or_else


def pooling_remedy(study: Study, otherwise: str) -> str:
    """Where the rules withheld a block."""
    if study.has_trustee:
        return f"{otherwise.capitalize()}."
    return f'Use mode = "trustee", which holds the rules against the sum, or {otherwise}.'


def local_scores_remedy(study: Study, sites: int) -> str:
    """Where the sites are too small for robust errors from their own fits."""
    remedy = "A follow-up study takes the residuals at the combined fit"
    can_cluster = not study.hides_sites and not study.own.any() and sites >= FEWEST_SITES
    return f'{remedy}; so does errors = "cluster".' if can_cluster else f"{remedy}."


def mode_notes(study: Study) -> list[str]:
    """What the study's mode and method cannot give."""
    notes, mode = [], _mode(study)
    if study.pairwise:  # with a trustee nearly every study would draw this
        notes.append(f"{mode} hides each site's fit, so there are no checks by site or by term.")
    if study.hidden_terms.any():
        own = [term for term, is_own in zip(study.terms, study.own, strict=True) if is_own]
        notes.append(
            f"{mode} withholds per-site terms ({listing(own)}). Each site gets its own from this "
            "result with `bfi-flower site terms`."
        )
    if study.is_exact and study.own[-1]:
        notes.append(
            "With an error variance for each site, a linear fit in trustee mode is not exact, and "
            "its errors rest on RSS / n. A site with no more patients than terms has no variance "
            "of its own, and counts for less. For the exact fit, share the variance, or use "
            'mode = "sealed".'
        )
    return notes


def no_local_fits(study: Study) -> PrivacyError | StudyError:
    """The error for one who asks a result for the sites' own fits, where it has none."""
    if not study.hides_sites:
        return StudyError("In a follow-up no site makes a fit of its own. Ask the first result.")
    return PrivacyError(f'{_mode(study)} hides each site\'s fit. For this, use mode = "sealed".')


def no_own_terms(study: Study) -> PrivacyError:
    """The error for one who would predict from a result that lacks its per-site terms."""
    return PrivacyError(
        f'{_mode(study)} withholds the per-site terms. To predict, use mode = "sealed".'
    )


def only_refined() -> StudyError:
    """The error for one who asks a refined study's sums for the closed forms."""
    return StudyError(
        'These sums give the refined fit only. For the closed forms, set method = "bfi" in the '
        "study, and ask the sites again."
    )


def _mode(study: Study) -> str:
    return f"{study.privacy.mode.capitalize()} mode"
