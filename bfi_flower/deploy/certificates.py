"""Makes a private certificate authority (CA) for one link, and the link's server certificate."""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from bfi_flower.deploy.proxy import as_ip
from bfi_flower.errors import DataError
from bfi_flower.files import read_bytes, write_atomic

AUTHORITY_NAME = "bfi-flower CA"  # how the name of each link's CA begins
AUTHORITY_LIFE = timedelta(days=3650)
SERVER_LIFE = timedelta(days=825)  # the longest that all TLS clients accept from a private CA
_SLOW_CLOCK = timedelta(days=1)


@dataclass(frozen=True)
class Authority:
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def generate(cls, address: str) -> Self:
        """Make a new CA for the link at `address`.

        Its certificate names that address, so a hospital needs only this one file to connect.
        """
        key, name = generate_key(), _name(f"{AUTHORITY_NAME} {secrets.token_hex(4)}")
        url = x509.UniformResourceIdentifier(f"https://{address}")
        signs_certificates = x509.KeyUsage(
            digital_signature=False,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            key_cert_sign=True,
            crl_sign=True,
            encipher_only=False,
            decipher_only=False,
        )
        certificate = (
            _draft(name, name, key, AUTHORITY_LIFE)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(signs_certificates, critical=True)
            .add_extension(x509.SubjectAlternativeName([url]), critical=False)
            .sign(key, hashes.SHA256())
        )
        return cls(key, certificate)

    def issue(
        self, key: ec.EllipticCurvePrivateKey, host: str, life: timedelta = SERVER_LIFE
    ) -> x509.Certificate:
        """Sign a server certificate for the public host, and for the control routes' 127.0.0.1."""
        hosts = [_host_name(each) for each in dict.fromkeys([host, "127.0.0.1"])]
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        return (
            _draft(self.certificate.subject, _name("bfi-flower link"), key, life)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self.key, hashes.SHA256())
        )


def generate_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def save_key(key: ec.EllipticCurvePrivateKey, path: Path) -> None:
    pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    write_atomic(path, pem, private=True, overwrite=False)


def load_key(path: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(read_bytes(path), None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise DataError(f"{path} is not the key that `link init` wrote. Restore it.")
    return key


def save_certificate(certificate: x509.Certificate, path: Path) -> None:
    write_atomic(path, certificate.public_bytes(Encoding.PEM))


def load_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(read_bytes(path))
    except ValueError:
        raise DataError(f"{path} is not a PEM certificate. Restore it.") from None


def _draft(
    issuer: x509.Name, subject: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta
) -> x509.CertificateBuilder:
    start = datetime.now(UTC) - _SLOW_CLOCK
    return x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), start, start + life
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host_name(host: str) -> x509.GeneralName:
    return x509.IPAddress(ip) if (ip := as_ip(host)) else x509.DNSName(host)
