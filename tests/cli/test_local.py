"""The options by which `init` and `simulate` lead to a trustee study with noise."""

from unittest.mock import patch

import pandas as pd
from helpers import cli, hospitals

from bfi_flower import Study, simulate

INIT = "init", "all.csv", "--formula", "y ~ x + g", "--family", "binomial"


def draft(*options):
    pd.concat(hospitals(), names=["site"]).reset_index(level=0).to_csv("all.csv", index=False)
    assert cli(*INIT, "--out", "bleeds.toml", *options).status == 0
    return Study.load("bleeds.toml")


def test_a_draft_is_named_after_its_own_file_and_is_sealed():
    study = draft()
    assert (study.name, study.privacy.mode) == ("bleeds", "sealed")


def test_a_trustee_draft_has_noise_whose_seed_simulate_takes():
    study = draft("--mode", "trustee")
    assert (study.has_trustee, study.method, study.privacy.noise) == (True, "refined", 1)
    with patch("bfi_flower.simulate", side_effect=simulate) as spy:
        for options in ([], ["--seed", 7]):
            assert cli("simulate", "bleeds.toml", "all.csv", "--site-column", "site", *options).out
    assert [call.kwargs["seed"] for call in spy.call_args_list] == [0, 7]
