"""The fixed codes by which a trustee says why it opens nothing, or not all. None holds a count."""

_MERGE = "Merge rare levels, or drop a term"

SHUT = {
    "too_few_rows": "too few patients stand in it (min_rows). Add sites, or widen the eligibility",
    "too_few_sites": "it, or a level in it, would stand for only one or two sites. Add sites",
    "small_cell": f"a pooled count is too small (min_cell). {_MERGE}",
    "too_many_parameters": "it has too many terms for its patients. Drop some",
    "leverage": "one patient would stand out (max_leverage). Drop or merge rare terms",
    "anchor": (
        "the anchor would leave the weight to a few patients or sites. Check that it is for the "
        "columns as [columns] centres and scales them"
    ),
    "second_anchor": (
        "beside an earlier follow-up at another anchor it could reveal the patients with a rare "
        "pair of levels. Merge rare levels, or ask the trustee to approve it with --override"
    ),
    "little_noise": "the study has less noise than the rules ask (min_noise). Raise `noise`",
    "overlap": "with another part of the plan it would single out a few patients. Drop one",
    "withheld": "one or two sites withheld it, and the difference would show their numbers",
    "small_pair": f"a pair of levels has too few patients (min_cell). {_MERGE}",
    "small_triple": f"a triple of levels has too few patients (min_cell). {_MERGE}",
    "undeclared_levels": "a number has only two values. Declare them as levels under [columns]",
    "many_numbers": "it has too many numbers for its patients. Drop terms, or add sites",
    "few_for_random": (
        "a random intercept needs 10 sites, and in a linear model no lone site of one or two "
        'patients. Use Intercept = "site", or mode = "sealed"'
    ),
}

REFUSED = {
    "not_approved": "it has not approved this study. Ask it to run `bfi-flower trustee approve`",
    "keys": "its key is not the one in the study. Put its .pub line under [trustee]",
    "silenced": "the study's prior or scales could silence a site. Use one weak prior for all",
    "bad_request": "the request was damaged, or not made with the study's key. Send it again",
    "bad_note": "a site's note is forged, of another study, or not in the roster that it approved",
    "replay": "a site is in an earlier opening. Combine with all the openings that you hold",
    "few_sites": "too few sites answered for an opening. Wait for more",
    "openings": "the study has had all its openings",
    "ledger": "its ledger forbids it, as these are nearly the sites of an earlier study",
}


def why_shut(code: str) -> str:
    return SHUT.get(code, "the rules forbid it")


def why_refused(code: str) -> str:
    if code in SHUT:
        return f"the sum fails its rules, as {SHUT[code]}"
    return REFUSED.get(code, "it met an error; its own log says which")
