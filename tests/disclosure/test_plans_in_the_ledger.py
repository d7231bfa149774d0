"""A site's ledger, when a plan comes after another study of the same patients.

test_pool.py has the same under a trustee.
"""

import numpy as np
import pytest
from helpers import hospitals, patients, study

FROM_48, FROM_49 = ({"include": {"age": {"min": age}}} for age in (48, 49))


@pytest.fixture
def answers(consortium):
    """Whether a site answers each of these studies in turn. It has one patient of 48."""
    rows = patients().assign(age=[48, *np.resize([30, 40, 50, 60], 199)])
    rows["w"] = rows.x.where(rows.index > 1) ** 2
    consortium.enrol(hospitals() | {"s0": rows})

    def answer(*plans):
        statuses = []
        for k, plan in enumerate(plans):
            consortium.publish(study(name=f"study {k}", **plan), approve=False)
            consortium.site("approve", "s0", "--yes")
            statuses.append(consortium.fit("s0").status)
        return statuses

    return answer


def test_subgroups_one_patient_apart_in_two_studies(answers):
    assert answers({"models": {"a": FROM_48}}, {"models": {"a": FROM_49}}) == [0, 3]


@pytest.mark.parametrize("second", [{"b": FROM_49}, {"b": FROM_49, "a": FROM_48}])
def test_a_subgroup_that_was_withheld_cannot_be_had_by_asking_again(answers, second):
    assert answers({"models": {"a": FROM_48, "b": FROM_49}}, {"models": second}) == [0, 3]


def test_a_plan_may_follow_its_main_model_and_be_repeated_with_other_tables(answers):
    plan = {"models": {"a": FROM_48}, "describe": {"columns": ["w"]}}
    longer = plan | {"describe": {"columns": ["w", "x"]}}
    assert answers({}, plan, longer, {"formula": "y ~ x"}) == [0, 0, 0, 0]
