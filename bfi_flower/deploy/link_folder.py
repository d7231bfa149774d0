"""The folder that `link init` writes, and `link serve` runs from (docs/reference/deployment.md)."""

import os
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Self

import tomlkit
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import Field, model_validator

from bfi_flower.deploy import certificates, node_keys, services, templates
from bfi_flower.deploy.proxy import as_ip
from bfi_flower.errors import BFIError, StudyError
from bfi_flower.files import explained, portable, write_atomic
from bfi_flower.study.settings import Section, load_toml, validating

Port = Annotated[int, Field(ge=1, le=65535)]
_RENEW_WITHIN = timedelta(days=60)
_FIRST_UNPRIVILEGED_PORT = 1024


class LinkSettings(Section):
    host: str
    port: Port
    control_port: Port

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not (as_ip(self.host) or re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]{0,252}", self.host)):
            raise ValueError(
                "the host is a name such as link.example.org, or an IP address, with no https:// "
                "and no port."
            )
        if self.port == self.control_port:
            raise ValueError("the control routes need a port of their own. Pick two ports.")
        return self

    @property
    def address(self) -> str:
        """The host and port to which the hospitals connect."""
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def control_address(self) -> str:
        return f"127.0.0.1:{self.control_port}"

    @property
    def listen(self) -> str:
        """The value of nginx's `listen`: every interface, unless the host is a loopback address."""
        if self.host == "localhost":
            return f"127.0.0.1:{self.port}"
        if (ip := as_ip(self.host)) and ip.is_loopback:
            return self.address
        return f"[::]:{self.port}" if ":" in self.host else str(self.port)


class LinkFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.authority, self.certificate = self.path / "ca.crt", self.path / "server.pem"
        self.key, self.nodes = self.path / "server.key", self.path / "nodes"
        self.proxy, self.state = self.path / "nginx-main.conf", self.path / "state"
        self.service = services.service_file(self.path, "link")
        if not (path / "link.toml").is_file():
            raise StudyError(f"{path} is no link's folder. Make one with `bfi-flower link init`.")
        with validating(str(path / "link.toml")):
            self.settings = LinkSettings.model_validate(load_toml(path / "link.toml"))

    @classmethod
    def create(cls, path: Path, host: str, port: int, control_port: int) -> Self:
        with validating("The link's address"):
            settings = LinkSettings(host=host, port=port, control_port=control_port)
        with explained("write", path):
            if os.path.lexists(path) and any(path.iterdir()):
                raise StudyError(
                    f"{path} is not empty, and a link's keys are never overwritten. Pick another "
                    "--out, or use `bfi-flower link renew` for a new certificate."
                )
            (path / "nodes").mkdir(parents=True)
        authority = certificates.Authority.generate(settings.address)
        certificates.save_key(authority.key, path / "ca.key")
        certificates.save_certificate(authority.certificate, path / "ca.crt")
        certificates.save_key(certificates.generate_key(), path / "server.key")
        write_atomic(path / "link.toml", tomlkit.dumps(settings.model_dump()))
        link = cls(path)
        link.renew()
        link.write_proxy()
        connection = {"address": settings.control_address, "root-certificates": str(link.authority)}
        flower = {"superlink": {"default": "link", "link": connection}}
        write_atomic(path / "config.toml", tomlkit.dumps(flower))
        low_port = port < _FIRST_UNPRIVILEGED_PORT
        services.write_service(link.service, "link", link.path, low_port=low_port)
        return link

    def write_proxy(self) -> None:
        server = templates.proxy_server(self.settings.listen, self.settings.control_port)
        write_atomic(self.path / "nginx.conf", server)
        write_atomic(self.proxy, templates.PROXY_MAIN)

    @property
    def fingerprint(self) -> str:
        digest = certificates.load_certificate(self.authority).fingerprint(hashes.SHA256())
        return digest[:16].hex(" ", 2)

    @property
    def expiry(self) -> datetime:
        chain = map(certificates.load_certificate, (self.authority, self.certificate))
        return min(certificate.not_valid_after_utc for certificate in chain)

    def renew(self, life: timedelta = certificates.SERVER_LIFE) -> None:
        """Issue a new server certificate from the same CA, so the hospitals change nothing."""
        ca = certificates.load_certificate(self.authority)
        if ca.not_valid_after_utc < datetime.now(UTC) + _RENEW_WITHIN:
            raise BFIError(
                f"The link's CA is valid only until {ca.not_valid_after_utc:%Y-%m-%d}. Make a new "
                "link with `bfi-flower link init`, copy nodes/ to it, and send out its ca.crt."
            )
        authority = certificates.Authority(certificates.load_key(self.path / "ca.key"), ca)
        certificate = authority.issue(certificates.load_key(self.key), self.settings.host, life)
        certificates.save_certificate(certificate, self.certificate)

    def expiry_warning(self) -> str | None:
        """Return a warning if the certificate expires soon. Raise BFIError if it has expired."""
        left, day = self.expiry - datetime.now(UTC), f"{self.expiry:%Y-%m-%d}"
        fix = f"Run `bfi-flower link renew {self.path}`."
        if left <= timedelta(0):
            raise BFIError(f"The link's certificate expired on {day}. {fix}")
        return f"The link's certificate expires on {day}. {fix}" if left < _RENEW_WITHIN else None

    def admit(self, stem: str, key: ec.EllipticCurvePublicKey) -> None:
        write_atomic(self.nodes / f"{portable(stem)}.pub", node_keys.public_line(key) + "\n")
        if portable(stem) != stem and (earlier := self.nodes / f"{stem}.pub").is_file():
            earlier.unlink()  # as an earlier release named it

    def admitted(self) -> list[Path]:
        """The files in nodes/."""
        with explained("read", self.nodes):
            return sorted(self.nodes.glob("*.pub"))
