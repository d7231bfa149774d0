"""The key that admits a node to a SuperLink, in the OpenSSH form that Flower reads."""

from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from bfi_flower.errors import DataError
from bfi_flower.files import read_bytes, write_atomic

_UNREADABLE = (ValueError, TypeError, UnsupportedAlgorithm)


def beside(key_file: Path) -> Path:
    """Where the owner of this .key file keeps its node key."""
    return key_file.with_suffix(".node.key")


def generate() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP384R1())


def save(key: ec.EllipticCurvePrivateKey, path: Path, *, overwrite: bool = False) -> None:
    text = key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, serialization.NoEncryption())
    write_atomic(path, text, private=True, overwrite=overwrite)


def load(path: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_ssh_private_key(read_bytes(path), None)
    except _UNREADABLE:
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise DataError(
            f"{path} is not a node key. Make one with `rotate --node-only`, or use a private key "
            'from `ssh-keygen -t ecdsa -b 384 -N ""`.'
        )
    return key


def public_line(key: ec.EllipticCurvePublicKey) -> str:
    return key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


def parse_public(line: str, where: str) -> ec.EllipticCurvePublicKey:
    try:
        key = serialization.load_ssh_public_key(line.strip().encode())
    except _UNREADABLE:
        key = None
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise DataError(f"{where} is not a node's public ECDSA key. Ask for the file again.")
    return key
