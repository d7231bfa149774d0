"""The body of a payload in masked mode: a site's share of the sums, one block for each group."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.federation.evidence import Evidence, information, sufficient_statistics
from bfi_flower.federation.fields import Field, flatten, unflatten
from bfi_flower.inference.closed_form import quadratics, shared_prior, without_own
from bfi_flower.inference.fit import SiteFit
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.models.gaussian import Gaussian
from bfi_flower.privacy.envelope import OVERHEAD
from bfi_flower.privacy.keys import SiteKey
from bfi_flower.privacy.masks import LANE_BYTES, add_up, mask
from bfi_flower.privacy.roster import Roster
from bfi_flower.study.study import Study
from bfi_flower.text import listing


def masked_fields(study: Study) -> list[Field]:
    shared = [term for term, own in zip(study.terms, study.own, strict=True) if not own]
    fields = [
        Field("sites", "the number 1, which proves that the masks cancelled"),
        Field("n", "the number of complete rows"),
        Field("information", "about the number of events (for a linear model, half the rows)"),
        Field(
            "quadratic",
            "A_hat - Lambda, A_hat theta_hat and theta_hat' A_hat theta_hat, for "
            + listing(shared, 50),
            len(shared) + 1,
            symmetric=True,
        ),
    ]
    if study.method == "refined":
        fields.append(Field("products", "X'X, X'y and y'y", len(study.terms), symmetric=True))
    if study.descriptives:
        k = len(study.sent.products)
        fields.append(Field("sums", f"the sums of {listing(study.sent.names, 50)}", k))
        fields.append(Field("squares", "the sums of their squares", k))
    return fields


def masked_length(roster: Roster) -> int:
    """The bytes of a body."""
    length = LANE_BYTES * len(roster.cells) * sum(f.size for f in masked_fields(roster.study))
    if length + OVERHEAD > MAX_PAYLOAD_BYTES:
        raise StudyError(
            f"A masked payload would be over the limit of {MAX_PAYLOAD_BYTES // 2**20} MiB. Use "
            "fewer groups or terms."
        )
    return length


def encode_share(roster: Roster, fit: SiteFit, key: SiteKey) -> bytes:
    study = roster.study
    values: dict[str, ArrayLike] = {
        "sites": 1,
        "n": fit.n,
        "information": information(study, fit),
        "quadratic": without_own(quadratics([fit])[0], study.own, study.combined_prior)[2],
    }
    if study.method == "refined":
        values["products"] = sufficient_statistics(study, fit).cross_products()
    if fit.moments:
        values["sums"] = fit.n * fit.moments.mean
        values["squares"] = fit.n * (np.diag(fit.moments.cov) + fit.moments.mean**2)
    blocks = np.zeros(masked_length(roster) // LANE_BYTES).reshape(len(roster.cells), -1)
    blocks[[fit.site in cell for cell in roster.cells]] = flatten(masked_fields(study), values)
    return mask(blocks.ravel(), fit.site, key, roster.sites, study.digest)


def masked_evidence(roster: Roster, bodies: Collection[bytes]) -> Evidence:
    study, cells = roster.study, roster.cells
    totals = add_up(bodies, masked_length(roster) // LANE_BYTES).reshape(len(cells), -1)
    sums = [unflatten(masked_fields(study), block) for block in totals]
    if any(
        each["sites"][0] != len(cell) or each["n"][0] < len(cell)
        for each, cell in zip(sums, cells, strict=True)
    ):
        raise PrivacyError(
            "The masks do not cancel, so a site sent something else than its share. Run the study "
            "again under a new name."
        )
    total = {name: np.sum([each[name] for each in sums], axis=0) for name in sums[0]}
    n, size = int(total["n"][0]), float(total["information"][0])
    evidence = Evidence(
        sites=list(roster.sites),
        layout=study.layout(cell[0] for cell in cells).without_own(),
        Lambda=shared_prior(study.combined_prior, study.own),
        quadratics=np.array([each["quadratic"] for each in sums]),
        n=n,
        events=int(size) if study.model.is_survival else 0,
        information=size,
    )
    if "products" in total:
        evidence.linear = [
            Gaussian.from_cross_products(int(each["n"][0]), each["products"]) for each in sums
        ]
    if "sums" in total:
        mean = total["sums"] / n
        evidence.moments = mean, np.maximum(total["squares"] / n - mean**2, 0)
    return evidence
