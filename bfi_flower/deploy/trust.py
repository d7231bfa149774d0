"""Reads the CA certificate that a client trusts, and explains why a TLS connection was refused."""

import ssl
from collections.abc import Callable
from pathlib import Path

from cryptography import x509

from bfi_flower.deploy.certificates import AUTHORITY_NAME
from bfi_flower.errors import StudyError
from bfi_flower.files import read_text
from bfi_flower.text import printable

# OpenSSL's verification codes.
_NOT_YET_VALID, _EXPIRED, _OTHER_NAME = 9, 10, (62, 64)


def read_authority(path: Path | None) -> bytes | None:
    """The CA certificates in a PEM file. None stands for the public authorities."""
    if path is None:
        return None
    pem = read_text(path).encode("ascii", errors="ignore")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem.decode())
    except (ssl.SSLError, ValueError):
        raise StudyError(f"{path} holds no PEM certificate. Give the CA's.") from None
    return pem


def address_in(path: Path) -> str:
    """The hospitals' address of the link, which `link init` writes into its CA's certificate."""
    try:
        extensions = x509.load_pem_x509_certificate(read_authority(path) or b"").extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        (url,) = names.get_values_for_type(x509.UniformResourceIdentifier)
    except (x509.ExtensionNotFound, ValueError):
        raise StudyError(
            f"{path} is not from `bfi-flower link init`, so it names no address. Add "
            "--superlink HOST:PORT and --root-certificates."
        ) from None
    return url.removeprefix("https://")


def failed_verification(error: BaseException | None) -> ssl.SSLCertVerificationError | None:
    """Return the failed check of a certificate that caused this error, if one did."""
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error if isinstance(error, ssl.SSLCertVerificationError) else None


def certificate_fault(
    error: ssl.SSLCertVerificationError,
    address: str,
    find_issuer: Callable[[], x509.Name | None],
    has_proxy: bool,
) -> str:
    """Return the cause and the fix.

    Who signed the certificate tells another link's CA from a proxy that inspects TLS, which
    offers certificates of its own making.
    """
    subject = f"The certificate of the SuperLink at {address}"
    if error.verify_code == _EXPIRED:
        return (
            f"{subject} has expired. Whoever runs it must renew it (`bfi-flower link renew`), "
            "unless this machine's date is wrong."
        )
    if error.verify_code == _NOT_YET_VALID:
        return f"{subject} is not valid yet. Check this machine's date."
    if error.verify_code in _OTHER_NAME:
        return (
            f"{subject} is for another host name. Use the name that the certificate was made for."
        )
    wrong_ca = (
        "this is the wrong CA certificate, or none was given. Use that SuperLink's own ca.crt, as "
        "--root-certificates."
    )
    issuer = find_issuer()
    signer = printable(issuer.rfc4514_string()[:120]) if issuer else "a CA"
    untrusted = f"{subject} is signed by {signer}, which is not trusted here"
    if AUTHORITY_NAME in signer:
        return f"{untrusted}: {wrong_ca}"
    proxy = "That proxy" if has_proxy else "A proxy or firewall on the way"
    return (
        f"{untrusted} ({error.verify_message}). {proxy} probably inspects TLS: ask IT to exempt "
        f"this address from inspection. If that CA is the SuperLink's own, {wrong_ca}"
    )
