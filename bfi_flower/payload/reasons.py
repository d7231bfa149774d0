"""The fixed codes by which a trustee says why it opens nothing, or not all. None holds a count."""

Answer = bytes | str  # a payload or an opening, or else a reason code

_MERGE = "Merge rare levels under [derive], or drop a term"

SHUT = {
    "too_few_rows": "too few patients stand in it (min_rows). Add sites, or widen the eligibility",
    "too_few_sites": "it, or a level in it, would stand for only one or two sites. Add sites",
    "lone_sites": (
        "it would show the numbers of one or two sites: only they have its column or one of its "
        "groups, or only they lack what another part of the study has. Add sites, or drop it"
    ),
    "small_cell": f"a pooled count is too small (min_cell). {_MERGE}",
    "too_many_parameters": "it has too many terms for its patients. Drop some",
    "leverage": "one patient would stand out (max_leverage). Drop or merge rare terms",
    "derived": (
        "a criterion, band or step of a column under [derive] rests on too few patients, on none, "
        "or on one site. Widen or drop it, or have the sites check its sources for outliers"
    ),
    "anchor": (
        "the anchor would leave the weight to a few patients or sites. Check that it is for the "
        "columns as [columns] centres and scales them"
    ),
    "second_anchor": (
        "beside an earlier follow-up at another anchor it could reveal the patients with a rare "
        "pair or triple of levels. Set noise = 1 under [privacy], or ask the trustee to approve it "
        "with --override"
    ),
    "earlier_study": (
        "its patients, or those at one level, are nearly those of an earlier study. Choose the "
        "same patients as then, or ask the trustee, whose `approve` shows the finding"
    ),
    "far_anchor": "the anchor of the follow-up lies far from the trustee's own estimate",
    "incomplete": (
        "the patients with gaps, by whom the two rounds differ, fail the rules as a group: they "
        "are too few, at fewer than 3 sites, or one or two of them have a level. Merge rare "
        "levels, drop terms, or remove [impute]"
    ),
    "far_draws": "the request for the imputation lies far from the trustee's own fits",
    "other_rows": "the follow-up is not of the patients of the first round",
    "little_noise": "the study has less noise than the rules ask (min_noise). Raise `noise`",
    "overlap": "with another part of the plan it would single out a few patients. Drop one",
    "not_needed": "the same table of more patients is open",
    "withheld": "one or two sites withheld it, and the difference would show their numbers",
    "many_numbers": "too many numbers would be opened for its patients. Drop terms or models",
    "much_noise": (
        "the noise would swamp the model's curvature: it has too few events for its terms. Drop "
        "terms, add sites, or lower `noise`"
    ),
    "no_fit": (
        "the sum gives no fit: the sites are too small for this model, a term is barely "
        "determined, or a column lies far from zero. Drop or merge rare terms, and give such a "
        "column a center and scale. For a Weibull with late entry, try piecewise or cox"
    ),
    "asked_before": (
        "an earlier request held some of these sites, and the trustee looks at such a sum again "
        "only with 3 more sites and min_rows more patients. Wait for those, or run a changed "
        "study under a new name"
    ),
    "few_for_random": (
        "a random intercept needs 10 sites, and in a linear model no lone site of one or two "
        'patients. Use Intercept = "site", or mode = "sealed"'
    ),
}

REFUSED = {
    "not_approved": "it has not approved this study. Ask it to run `bfi-flower trustee approve`",
    "keys": "its key is not the one in the study. Put its .pub line under [trustee]",
    "silenced": "the study's prior or scales could silence a site. Use one weak prior for all",
    "bad_request": (
        "the request was damaged, or its sums are not those that the sites committed to. Send it "
        "again; if that fails, a site sent wrong numbers, and the study needs a new name"
    ),
    "old_request": (
        "the request is of an earlier release of bfi-flower. Have all parties upgrade, and run the "
        "study again under a new name"
    ),
    "bad_note": "a site's note is forged, of another study, or not in the roster that it approved",
    "replay": (
        "a site is in an earlier opening. Combine with all the openings that you hold. For "
        "refreshed exports, give the study a new name"
    ),
    "rounds": "the study has had as many follow-ups as were approved",
    "other_sites": "a follow-up must be over just the sites of the first round",
    "few_sites": "too few sites answered for an opening. Wait for more",
    "openings": "the study has had all its openings",
    "ledger": (
        "its ledger forbids it: these are nearly the sites or the patients of an earlier study, or "
        "many requests were refused. Its `trustee approve` shows which, and can accept that"
    ),
    "ledger_damaged": (
        "its ledger or witness is damaged or lost. It can restore a backup, or mend that with "
        "`trustee approve --override`"
    ),
}


def why_shut(code: str) -> str:
    return SHUT.get(code, "the rules forbid it")


def why_refused(code: str) -> str:
    if code in SHUT:
        return f"the sum fails its rules, as {SHUT[code]}"
    return REFUSED.get(code, "it met an error; its own log says which")
