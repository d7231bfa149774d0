"""The file, with no secret, that a party sends the coordinator (docs/reference/deployment.md)."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self, get_args

import tomlkit
from cryptography.hazmat.primitives.asymmetric import ec

from bfi_flower.crypto.keys import CoordinatorPublicKey, SitePublicKey, TrusteePublicKey
from bfi_flower.deploy import node_keys
from bfi_flower.errors import DataError
from bfi_flower.files import read_text
from bfi_flower.study.checks import check_site_name
from bfi_flower.study.settings import Section, load_toml, validating
from bfi_flower.text import file_stem

PublicKey = CoordinatorPublicKey | SitePublicKey | TrusteePublicKey
_KINDS: dict[str, type[PublicKey]] = {kind.KIND[0]: kind for kind in get_args(PublicKey)}


class _Content(Section):
    name: str
    key: str
    node_key: str | None = None


@dataclass(frozen=True)
class PublicFile:
    name: str
    key: PublicKey
    node_key: ec.EllipticCurvePublicKey | None = None

    @property
    def role(self) -> str:
        return self.key.KIND[0]

    @property
    def node_name(self) -> str:
        """The name of this party's node at the link. A trustee's never equals a site's."""
        stem = file_stem(self.name)
        return stem if self.role == "site" else f"{stem}.{self.role}"

    def text(self) -> str:
        content = {"name": self.name, "key": self.key.line()}
        if self.node_key:
            content["node_key"] = node_keys.public_line(self.node_key)
        return "# For the coordinator, who adds it with `bfi-flower enrol`.\n" + tomlkit.dumps(
            content
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a public file, or the one-line key that `keygen` writes.

        In the second case the party is named after the file.
        """
        text = read_text(path, 2**20).strip()
        if re.match(r"bfi-flower-\w+-SECRET|-----BEGIN .*PRIVATE KEY", text):
            raise DataError(
                f"{path} is a secret key, and stays with its owner. Give the .pub file."
            )
        if text.startswith("bfi-flower-"):
            content = _Content(name=path.stem, key=text)
        else:
            with validating(f"The public file {path}"):
                content = _Content.model_validate(load_toml(path))
        check_site_name(content.name)
        role = content.key.removeprefix("bfi-flower-").partition("-")[0]
        key = _KINDS.get(role, SitePublicKey).parse(content.key, f"The key in {path}")
        if content.node_key is None:
            return cls(content.name, key)
        node_key = node_keys.parse_public(content.node_key, f"The node_key in {path}")
        return cls(content.name, key, node_key)
