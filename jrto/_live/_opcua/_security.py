"""Chooses how to connect, and decides whether the server is the one that the user trusts.

Left to itself, asyncua accepts whatever certificate the server shows. Here the channel is set up
with the user's own copy, so only the holder of that certificate's key can read it. The list of
endpoints comes unsigned, and therefore only chooses among those that are allowed anyway.
"""

import getpass
import os
import sys
from collections.abc import Sequence
from urllib.parse import urlparse

from asyncua import Client, ua
from asyncua.crypto import security_policies as policies
from asyncua.crypto.uacrypto import x509_from_der
from cryptography import x509

from jrto._live._link import Access, ServerNotReady

from . import _certificates as certificates
from ._certificates import Identity, as_der, thumbprint

PASSWORD_VARIABLE = "JRTO_OPCUA_PASSWORD"
_STANDARD_PORT = 4840
# Each from the strongest down.
_POLICIES = (
    policies.SecurityPolicyAes256Sha256RsaPss,
    policies.SecurityPolicyAes128Sha256RsaOaep,
    policies.SecurityPolicyBasic256Sha256,
)
_DEPRECATED_POLICIES = policies.SecurityPolicyBasic256, policies.SecurityPolicyBasic128Rsa15
_ENCRYPTED, _SIGNED = ua.MessageSecurityMode.SignAndEncrypt, ua.MessageSecurityMode.Sign
_OPEN = policies.SecurityPolicyNone, ua.MessageSecurityMode.None_
_MODE_WORDS = {_ENCRYPTED: "signed and encrypted", _SIGNED: "signed but not encrypted"}

_Choice = tuple[type[policies.SecurityPolicy], ua.MessageSecurityMode]


def checked_url(url: str) -> str:
    """With its port. A message must not repeat an address that may hold a password."""
    if "@" in str(url):
        raise ValueError(
            f"the address must not hold a user or password; give --user, and {PASSWORD_VARIABLE}"
        )
    try:
        parts = urlparse(url)
        port = parts.port
    except (ValueError, AttributeError):
        parts = None
    if parts is None or parts.scheme != "opc.tcp" or not parts.hostname:
        raise ValueError(f"the address must be like opc.tcp://HOST:{_STANDARD_PORT}, got {url!r}")
    return url if port else parts._replace(netloc=f"{parts.netloc}:{_STANDARD_PORT}").geturl()


class Security:
    """Reads the user's files, and asks for any password, when it is made."""

    def __init__(self, access: Access) -> None:
        if not isinstance(access.insecure, bool):
            raise TypeError(f"insecure must be True or False, got {access.insecure!r}")
        if (access.certificate is None) != (access.key is None):
            raise ValueError("--certificate and --key must be given together")
        self._access = access
        self._trusted = [] if access.trust is None else certificates.read_certificates(access.trust)
        self._identity: Identity | None = None
        if access.certificate is not None and access.key is not None:
            self._identity = certificates.read_identity(access.certificate, access.key)
        self._password = _password(access.user) if access.user else None

    async def apply(self, client: Client, endpoints: Sequence[ua.EndpointDescription]) -> str:
        """Sets the client up for the best endpoint that is allowed, and says which that is."""
        if self._access.user and self._password is not None:
            client.set_user(self._access.user)
            client.set_password(self._password)
        (policy, mode), endpoint = self._chosen(endpoints)
        if (policy, mode) == _OPEN:
            return "with no security"
        server = self._checked_certificate(endpoint)
        self._identity = identity = self._identity or certificates.own_identity()
        client.application_uri = identity.uri
        own = as_der(identity.certificate), identity.key_bytes
        await client.set_security(policy, *own, server_certificate=as_der(server), mode=mode)
        unchecked = "" if self._trusted else ", without checking who the server is"
        return f"{_MODE_WORDS[mode]} ({_policy_name(policy.URI)}){unchecked}"

    def explained(self, error: BaseException) -> ValueError | None:
        """What to do about it, if the server has refused the user or the client's certificate."""
        status = ua.StatusCode(error.code).name if isinstance(error, ua.UaStatusCodeError) else ""
        if status.startswith(("BadUserAccess", "BadIdentity", "BadUserSignature")):
            user = self._access.user
            who = f"the user {user!r} or the password" if user else "a client without --user"
            # This is final, since further attempts could lock the account.
            return ValueError(f"the server refused {who} ({status})")
        if status.startswith(("BadCertificate", "BadSecurityChecks")) and self._identity:
            refusal = f"the server refused jrto's certificate ({status})"
            return ServerNotReady(f"{refusal}. {self.remedy}")
        return None

    @property
    def remedy(self) -> str:
        """For a server that does not trust the client."""
        if self._identity is None:
            return ""
        return (
            f"Have its administrator trust {str(self._identity.path)!r}, whose thumbprint is "
            f"{thumbprint(self._identity.certificate)}"
        )

    def _allowed(self) -> list[_Choice]:
        """In order of preference."""
        strong: list[_Choice] = [(policy, _ENCRYPTED) for policy in _POLICIES]
        if not self._access.insecure:
            return strong
        weak: list[_Choice] = [(policy, _ENCRYPTED) for policy in _DEPRECATED_POLICIES]
        weak += [(policy, _SIGNED) for policy in (*_POLICIES, *_DEPRECATED_POLICIES)]
        if self._trusted:
            return [*strong, *weak]
        # Any other endpoint needs the server to trust jrto, which is worth it for a password.
        return [*strong, *weak, _OPEN] if self._access.user else [_OPEN, *strong, *weak]

    def _chosen(
        self, endpoints: Sequence[ua.EndpointDescription]
    ) -> tuple[_Choice, ua.EndpointDescription]:
        usable = [one for one in endpoints if (one.EndpointUrl or "").startswith(ua.OPC_TCP_SCHEME)]
        offered = {(one.SecurityPolicyUri, one.SecurityMode): one for one in usable}
        for policy, mode in self._allowed():
            if (policy.URI, mode) in offered:
                return (policy, mode), offered[policy.URI, mode]
        offers = [f"{_policy_name(uri)} ({_MODE_WORDS.get(mode, 'open')})" for uri, mode in offered]
        without_trust = " and no --trust" if self._trusted else ""
        raise ServerNotReady(
            f"the server offers no secure connection, but only {', '.join(offers) or 'nothing'}. "
            "Turn on Basic256Sha256 with Sign & Encrypt there. On a network where nobody else "
            f"could read or change the traffic, you can instead give --insecure{without_trust}"
        )

    def _checked_certificate(self, endpoint: ua.EndpointDescription) -> x509.Certificate:
        try:
            shown = x509_from_der(endpoint.ServerCertificate)  # The first, if it is a chain.
        except ValueError:
            shown = None
        if shown is None:
            raise ServerNotReady("the server shows no valid certificate; have one installed there")
        if self._access.insecure and not self._trusted:
            return shown
        if shown not in self._trusted:
            raise ValueError(self._untrusted(shown))
        if (fault := certificates.out_of_date(shown)) and not self._access.insecure:
            raise ValueError(
                f"the server's certificate {fault}; have it renewed, or check the clock"
            )
        return shown

    def _untrusted(self, shown: x509.Certificate) -> str:
        trust = self._access.trust
        cause = (
            "is not trusted yet" if trust is None else f"is not the one in {os.fsdecode(trust)!r}"
        )
        copy = certificates.folder() / "untrusted" / f"{thumbprint(shown)}.der"
        try:
            certificates.keep(copy, as_der(shown))
            remedy = f"give --trust {copy}"
        except OSError:
            remedy = "export it there, and give --trust FILE"
        return (
            f"the server's certificate {cause}. It is for {shown.subject.rfc4514_string()}, with "
            f"the thumbprint {thumbprint(shown)}. If the server's own settings show the same "
            f"thumbprint, {remedy}"
        )


def _policy_name(uri: str | None) -> str:
    return str(uri).rpartition("#")[2]


def _password(user: str) -> str:
    if PASSWORD_VARIABLE in os.environ:
        return os.environ[PASSWORD_VARIABLE]
    if sys.stdin is None or not sys.stdin.isatty():
        raise ValueError(f"--user needs a password: set {PASSWORD_VARIABLE}, or run in a terminal")
    return getpass.getpass(f"Password of {user}: ")
