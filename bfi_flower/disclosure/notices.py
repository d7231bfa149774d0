"""What both a steward and the trustee are told before they approve a study."""

from bfi_flower.study.study import Study


def noise_notes(study: Study) -> list[str]:
    if not study.has_trustee or study.privacy.noise:
        return []
    return [
        "The study has no noise, so its result is exact, and only the rules and the ledgers stand "
        "between two studies and a patient's values. Ask the coordinator for noise = 1 under "
        "[privacy]. To require it, put min_noise = 1 under [policy]."
    ]
