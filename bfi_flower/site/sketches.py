"""A site's sketches of its sets of patients, for the trustee (channels/sketches.py)."""

import hmac
from collections.abc import Mapping

import numpy as np

from bfi_flower.channels.manifest import TALLY
from bfi_flower.channels.sketches import (
    PRIME,
    SITE_SUMS,
    SKETCHES,
    Sketched,
    blocks_over,
    in_field,
    power_sums,
    sketch_streams,
)
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.disclosure.patients import HashedIds, hash_places
from bfi_flower.disclosure.sketch import Hashes, stir
from bfi_flower.models.by_patient import by_patient, distinct_integers
from bfi_flower.models.linalg import Index, Mask
from bfi_flower.payload.blocks import Share
from bfi_flower.site.share import Answer
from bfi_flower.study.study import Study
from bfi_flower.study.views import models_of
from bfi_flower.tables.plan_rows import cohort_rows
from bfi_flower.tables.rows import Rows

_LABEL = b"bfi-flower/1/sketch\0"


def sketches(
    study: Study,
    rows: Rows,
    answer: Answer,
    key: SiteKey,
    ids: HashedIds | None,
    labels: Mapping[str, str],
) -> Share:
    """The sketches of all sets that the answer sums over. The others are zeros.

    A site without ids makes up its patients' numbers from the set's label, which its ledger gives
    to all sets of the same patients. Two of its sets then look either equal or disjoint. That is
    enough, since its own ledger refuses those that are near. Within a level it numbers them by
    their place in the export, so that the trustee can hold `min_cell` in the pool.
    """
    has_analysed, rows = bool(rows.n), cohort_rows(rows)
    place = power_sums(in_field(_secret(key, "site")), SITE_SUMS)
    patients = by_patient(rows.values)
    places = None if ids else hash_places(rows.in_export, key.first)

    def sketch(each: Sketched) -> Index:
        if not (rows.n and _is_sent(study, each, answer)):
            return np.zeros(each.size, dtype=np.int64)
        chosen = _members(study, each, rows)
        if keys := ids or (each.cell and places):
            hashes = keys.of_rows[chosen]
            hashes = distinct_integers(hashes) if patients.repeats else hashes
        else:
            count = patients.count(chosen)
            # A simulated site has no ledger, and knows a set by its rows.
            label = labels.get(each.within.name) or np.packbits(chosen).tobytes().hex()
            start = _secret(key, f"{label} None {count}")
            hashes = stir(np.add(start, np.arange(count, dtype=np.uint64)))
        sums = power_sums(in_field(hashes), 2 * each.fewest)
        return sums if each.cell else np.append(sums, sums[1] * place % PRIME)

    found = {name: list(map(sketch, stream)) for name, stream in sketch_streams(study).items()}
    found[SKETCHES].append(place * has_analysed)
    return {(TALLY, name): {name: np.concatenate(x).astype(float)} for name, x in found.items()}


def _is_sent(study: Study, each: Sketched, answer: Answer) -> bool:
    if not any(key in answer.share for key in blocks_over(each)):
        return False
    if not each.if_adding:
        return True
    of_model, rows = models_of(study)[each.models[0]], answer.fitted[each.models[0]].rows
    return not of_model.model.adds_nothing(rows.values) and rows.patients > of_model.own.sum()


def _members(study: Study, each: Sketched, rows: Rows) -> Mask:
    chosen = each.within.members(study, rows)
    for column, positions in each.cell:
        x = (rows.cohort.values if rows.cohort else rows.values)[column]
        if rows.cohort and not each.models:
            x = rows.cohort.described(column)
        chosen = chosen & np.isin(x, positions)
    return chosen


def _secret(key: SiteKey, what: str) -> Hashes:
    digest = hmac.digest(key.first.raw, _LABEL + what.encode(errors="replace"), "sha256")
    return np.frombuffer(digest[:8], "<u8").astype(np.uint64)
