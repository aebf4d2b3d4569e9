"""Certificates and keys: reading them, and making jrto's own.

asyncua's helper would leave the key readable by all, and replace the certificate whenever the
host's name changes, after which the server no longer trusts it. So only its generator is used.
"""

import datetime
import os
import socket
import tempfile
from pathlib import Path
from typing import NamedTuple

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from jrto._autopilot._journal._store import FilePath

_VALID_DAYS = 5 * 365
_PEM_MARK = b"-----BEGIN"


class Identity(NamedTuple):
    """An application's certificate and private key."""

    path: Path  # Of the certificate.
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def uri(self) -> str:
        """The application must give this as its own, or the other side refuses the certificate."""
        try:
            names = self.certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            return names.value.get_values_for_type(x509.UniformResourceIdentifier)[0]
        except (x509.ExtensionNotFound, IndexError):
            raise ValueError(
                f"the certificate {str(self.path)!r} has no application URI, which OPC UA needs"
            ) from None

    @property
    def key_bytes(self) -> bytes:
        pkcs8, plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return self.key.private_bytes(serialization.Encoding.DER, pkcs8, plain)


def as_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def thumbprint(certificate: x509.Certificate) -> str:
    """What OPC UA's tools show. It is for people to compare; jrto compares whole certificates."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def out_of_date(certificate: x509.Certificate) -> str | None:
    now = datetime.datetime.now(datetime.UTC)
    if certificate.not_valid_after_utc < now:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if certificate.not_valid_before_utc > now:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    return None


def folder() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "jrto")


def read_certificates(path: FilePath) -> list[x509.Certificate]:
    """By their content, whatever the file is called. A PEM file may hold several."""
    content = _content(path, "certificate")
    try:
        if _PEM_MARK in content:
            return x509.load_pem_x509_certificates(content)
        return [x509.load_der_x509_certificate(content)]
    except ValueError:
        raise ValueError(f"{os.fsdecode(path)!r} is no certificate in DER or PEM") from None


def read_identity(certificate_path: FilePath, key_path: FilePath) -> Identity:
    certificate, content = read_certificates(certificate_path)[0], _content(key_path, "key")
    name = repr(os.fsdecode(key_path))
    is_pem = _PEM_MARK in content
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(content, None)
    except TypeError:
        raise ValueError(f"the key {name} has a pass phrase; give a copy without one") from None
    except ValueError:
        raise ValueError(f"{name} is no private key in DER or PEM") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise ValueError(f"{name} is not the RSA key of {os.fsdecode(certificate_path)!r}")
    if fault := out_of_date(certificate):
        raise ValueError(
            f"the certificate {os.fsdecode(certificate_path)!r} {fault}. If jrto made it, delete "
            "it to get a new one, and have the other side trust that"
        )
    return Identity(Path(certificate_path), certificate, key)


def own_identity(name: str = "client") -> Identity:
    """The one of that name in jrto's folder, which is made the first time."""
    certificate_path, key_path = folder() / f"{name}.der", folder() / f"{name}-key.pem"
    if not key_path.exists():
        certificate_path.unlink(missing_ok=True)
        keep(key_path, cert_gen.dump_private_key_as_pem(cert_gen.generate_private_key()))
    if not certificate_path.exists():
        key = serialization.load_pem_private_key(key_path.read_bytes(), None)
        assert isinstance(key, rsa.RSAPrivateKey)
        keep(certificate_path, as_der(_self_signed(key, name)))
    return read_identity(certificate_path, key_path)


def keep(path: Path, content: bytes) -> None:
    """Makes the file whole, and for its owner alone, unless another process has been quicker."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        draft.write(content)
    if path.exists():
        os.unlink(draft.name)
    else:
        os.replace(draft.name, path)


def _self_signed(key: rsa.RSAPrivateKey, name: str) -> x509.Certificate:
    host = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    names = [x509.UniformResourceIdentifier(f"urn:{host}:jrto:{name}"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    return cert_gen.generate_self_signed_app_certificate(
        key, f"jrto {name}", {"organizationName": "jrto"}, names, uses, _VALID_DAYS
    )


def _content(path: FilePath, what: str) -> bytes:
    if not Path(path).is_file():
        raise ValueError(f"there is no {what} {os.fsdecode(path)!r}")
    return Path(path).read_bytes()
