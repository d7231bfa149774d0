"""A trustee's plan leaves out the views that no verdict could rest on."""

import random

from helpers import study

from bfi_flower.disclosure.plan import judge_models
from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.recipe import manifest_for
from bfi_flower.study.rules import Policy

FORMULAS = ["y ~ a", "y ~ x + b", "y ~ z + c", "y ~ x + z + g + a", "d ~ g", "d ~ x + z + g + y"]
MODELS = {f"m{k}": {"formula": each} for k, each in enumerate(FORMULAS)}
MODELS |= {f"old{k}": {"formula": FORMULAS[k], "include": {"x": {"min": 0}}} for k in range(3)}


def test_the_models_that_pass_are_those_that_would_under_all_views():
    every, few = (
        manifest_for(study(models=MODELS, privacy={"mode": mode})) for mode in ("sealed", "trustee")
    )
    assert len(few.views) <= len(every.views) - 5
    outcomes = set()
    for seed in range(40):

        def judge(view, seed=seed):
            passes = view.name == "the main model" or random.Random(f"{seed}{view.name}").random()
            return [Verdict("a rule", passes > (0.05 if view.other else 0.4), "", "overlap")]

        found = judge_models(few, Policy(), judge, None)
        assert found == judge_models(every, Policy(), judge, None)
        outcomes.add(tuple(map(bool, found.values())))
    assert len(outcomes) > 15
