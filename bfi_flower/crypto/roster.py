"""The public keys that a study names."""

from functools import cached_property

from bfi_flower.crypto.keys import (
    CoordinatorKey,
    CoordinatorPublicKey,
    SitePublicKey,
    TrusteePublicKey,
)
from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.study.study import Study
from bfi_flower.text import natural_key


class Roster:
    def __init__(self, study: Study) -> None:
        self.study = study
        if not study.coordinator.key:
            raise StudyError(
                "The study has no coordinator key. Run `bfi-flower keygen coordinator --out NAME`, "
                'and put the line of NAME.pub under [coordinator] as key = "...".'
            )
        self.coordinator = CoordinatorPublicKey.parse(study.coordinator.key, "[coordinator] key")

    @cached_property
    def trustee(self) -> TrusteePublicKey:
        if not self.study.trustee.key:
            raise StudyError(
                "The study has no trustee key. The trustee runs `bfi-flower keygen trustee --out "
                'NAME`. Put the line of NAME.pub under [trustee] as key = "...".'
            )
        key = TrusteePublicKey.parse(self.study.trustee.key, "[trustee] key")
        if key.raw.startswith(self.coordinator.raw):
            raise PrivacyError(
                "The trustee's key is made from the coordinator's, who could then open each "
                "site's numbers. Name a trustee who is independent."
            )
        return key

    @cached_property
    def sites(self) -> dict[str, SitePublicKey]:
        how = 'Put the line of each site\'s .pub file under [sites.NAME] as key = "...".'
        if not self.study.sites:
            raise StudyError(f"The study names no sites. {how}")
        owners: dict[SitePublicKey, str] = {}
        for site in sorted(self.study.sites, key=natural_key):
            if "key" not in self.study.sites[site]:
                raise StudyError(f"Site {site!r} has no key. {how}")
            key = SitePublicKey.parse(self.study.sites[site]["key"], f"[sites.{site}] key")
            if owners.setdefault(key, site) != site:
                raise StudyError(f"Sites {owners[key]!r} and {site!r} have the same key. {how}")
        return {site: key for key, site in owners.items()}

    @cached_property
    def groups(self) -> list[list[str]]:
        """The sites, in groups that agree on every grouping attribute.

        Under masks, each such group has a sum of its own.
        """
        groups: dict[tuple[str, ...], list[str]] = {}
        for site in self.sites:
            labels = tuple(self.study.attribute(site, by) for by in self.study.groupings)
            groups.setdefault(labels, []).append(site)
        return list(groups.values())

    def check_coordinator(self, key: CoordinatorKey) -> None:
        if key.public != self.coordinator:
            raise PrivacyError(
                f"This is the wrong key: its fingerprint is {key.public.fingerprint}, but the "
                f"study is sealed to {self.coordinator.fingerprint}. Use that key's .key file."
            )

    def check_site(self, site: str, key: SitePublicKey) -> None:
        """Raise PrivacyError if the study gives this site another key.

        A site that joins late may be missing from its own copy of the study, except under pairwise
        masks, which need the whole roster.
        """
        line = self.study.sites.get(site, {}).get("key")
        if line is None and self.study.pairwise:
            raise PrivacyError(
                f"Site {site!r} is not in the roster of this masked study. Send the coordinator "
                "your .pub file, or correct the name in the site file."
            )
        if line is not None and SitePublicKey.parse(line, f"[sites.{site}] key") != key:
            raise PrivacyError(
                f"The study has another key for site {site!r}. Send the coordinator your .pub "
                "file, or correct name and key in the site file."
            )
