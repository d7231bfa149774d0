"""Sizes past which input is refused at once, each far above real use (docs/reference/study.md)."""

MAX_TERMS = 500
MAX_REFINED_TERMS = 100
MAX_RANDOM_TERMS = 50  # in trustee mode, beside a random intercept
MAX_SITES = 100_000
MAX_MASKED_SITES = 2_000
MAX_GROUPED_TERMS = 5_000
MAX_FORMULA_LENGTH = 20_000
MAX_DERIVED = 100
MAX_DERIVED_DEPTH = 5  # of derived columns that are made from each other
MAX_VALUE_LENGTH = 500
MAX_VALUE_DEPTH = 20
MAX_STEPS = 100  # the different terms and factors in all of a study's arithmetic
MAX_PARTS = 50  # the bands, merged levels or criteria of one derived column
MAX_CODES = 500  # that one derived column names
MAX_SITE_NAME_BYTES = 200
MAX_PAYLOAD_BYTES = 32 * 2**20
MAX_SETTINGS_BYTES = 64 * 2**20
MAX_MODELS = 20
MAX_SUBGROUP_CELLS = 200  # the levels of all subgroups, times the arms
MAX_FOLLOW_UPS = 10
MAX_TIMES = 200
MAX_MAGNITUDE = 1e100  # of a number that a site sends; past it, sums and products could overflow
