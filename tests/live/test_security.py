"""Who jrto talks to, and what it says when it will not."""

import logging
import re
import stat
import sys
import threading

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection
from asyncua.common.utils import ServiceError
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.uaprocessor import UaProcessor
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from live_rig import Rig, Watch, autopilot, steady_clock  # noqa: F401

import jrto
from bench.live import NODES
from jrto._live._opcua import _certificates as certificates

PASSWORD = "correct-horse"


def greeting(rig, **options):
    """Connects, checks the nodes, and stops."""
    messages, stop = [], threading.Event()
    stop.set()
    jrto.watch(
        autopilot(options.pop("journal", None)), rig.url, NODES, stop=stop, on_message=messages.append, **options
    )
    return messages[0]


def test_only_the_trusted_certificate_is_accepted(tmp_path):
    with Rig(insecure=False) as rig:
        with pytest.raises(ValueError, match=r"not trusted yet.*thumbprint [0-9A-F]{40}.*--trust") as error:
            greeting(rig)
        copy = re.search(r"--trust (\S+)", str(error.value))[1]
        assert "signed and encrypted (Basic256Sha256)." in greeting(rig, trust=copy)

        pem = tmp_path / "server.crt"
        pem.write_bytes(certificates.read_certificates(copy)[0].public_bytes(Encoding.PEM))
        own = certificates.own_identity("other")
        files = {"certificate": own.path, "key": own.path.with_name("other-key.pem")}
        assert "encrypted" in greeting(rig, trust=pem, **files)
        for insecure in (False, True):
            with pytest.raises(ValueError, match="is not the one in"):
                greeting(rig, trust=own.path, insecure=insecure)
        assert "without checking who the server is" in greeting(rig, insecure=True)
    if sys.platform != "win32":
        assert stat.S_IMODE((certificates.folder() / "client-key.pem").stat().st_mode) == 0o600


def test_a_server_that_shows_the_trusted_certificate_without_its_key_is_refused():
    async def swap_key(server):
        await server.load_private_key(certificates.own_identity("other").key_bytes)

    with Rig(insecure=False, setup=swap_key) as rig, pytest.raises((ValueError, ConnectionError)):
        greeting(rig, trust=rig.certificate)
    assert not rig.samples


def test_an_expired_certificate_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "_VALID_DAYS", 0)
        patch.setattr(certificates, "out_of_date", lambda _: None)
        rig = Rig(insecure=False)
    with rig, pytest.raises(ValueError, match="server's certificate expired on"):
        greeting(rig, trust=rig.certificate)


@pytest.mark.parametrize(
    ("policy", "words"),
    [("NoSecurity", "with no security"), ("Basic256Sha256_Sign", "signed but not encrypted")],
)
def test_less_than_encryption_needs_insecure(policy, words):
    async def offer(server):
        server.set_security_policy([ua.SecurityPolicyType[policy]])

    with Rig(insecure=False, setup=offer) as rig:
        for options in ({}, {"trust": rig.certificate}):
            with pytest.raises(ValueError, match=r"no secure connection.*Sign & Encrypt.*--insecure"):
                greeting(rig, **options)
        assert words in greeting(rig, insecure=True)


async def distrust(server):
    async def refuse(*_):
        raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    server.set_certificate_validator(refuse)


def test_a_server_that_does_not_trust_jrto_is_explained():
    with (
        Rig(insecure=False, setup=distrust) as rig,
        pytest.raises(ValueError, match=r"administrator trust .*client\.der"),
    ):
        greeting(rig, trust=rig.certificate)


@pytest.mark.parametrize(
    ("fault", "words"),
    [("no security", "no secure connection"), ("no endpoints", "only nothing"), ("distrust", "administrator trust")],
)
def test_a_server_that_comes_back_unready_is_tried_again(tmp_path, fault, words):
    async def spoil(server):
        if fault == "distrust":
            await distrust(server)

    with Rig(insecure=False) as rig:
        watch = Watch(rig, autopilot(tmp_path / "journal"), insecure=False, trust=rig.certificate)
        watch.until("Wrote")
    with watch:
        with Rig(start=rig.u, port=rig.port, insecure=fault != "distrust", setup=spoil) as unready:
            if fault == "no endpoints":
                unready._server.iserver.endpoints.clear()
            watch.until(words)
        with Rig(start=rig.u, port=rig.port, insecure=False) as ready:
            watch.until(lambda: ready.writes)
    assert not unready.samples and not unready.writes


def test_a_server_that_comes_back_with_another_certificate_ends_the_watch(tmp_path, monkeypatch):
    page = tmp_path / "page.html"
    with Rig(insecure=False) as rig:
        watch = Watch(rig, autopilot(), insecure=False, trust=rig.certificate, report=page)
        watch.for_samples(5)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "other"))
    with Rig(insecure=False, port=rig.port) as other, pytest.raises(ValueError, match="is not the one in"), watch:
        watch.until(lambda: other.samples)
    assert "is not the one in" in page.read_text("utf-8")


def test_the_secure_channel_is_renewed_without_a_gap(tmp_path, monkeypatch):
    """That happens every 45 minutes, unless the server grants less."""
    renewals, open_channel = [], SecureConnection.open

    def grant_little(self, params, server):
        params.RequestedLifetime = 4000
        renewals.append(params.RequestType == ua.SecurityTokenRequestType.Renew)
        return open_channel(self, params, server)

    monkeypatch.setattr(SecureConnection, "open", grant_little)
    pilot = autopilot(tmp_path / "journal")
    with Rig(insecure=False) as rig, Watch(rig, pilot, insecure=False, trust=rig.certificate) as watch:
        watch.until(lambda: sum(renewals) > 2)
        watch.until("Stand by")
        watch.for_samples(20)
    assert not watch.said("lost")


def test_a_server_that_refuses_the_channel_with_a_fault_is_explained(monkeypatch):
    """As node-opcua does, to a client that it does not trust."""
    send = UaProcessor.send_response

    def refuse(self, handle, header, response, kind=ua.MessageType.SecureMessage):
        if kind == ua.MessageType.SecureOpen and self._connection.security_policy.peer_certificate:
            response = ua.ServiceFault()
            response.ResponseHeader.ServiceResult = ua.StatusCode(ua.StatusCodes.BadSecurityChecksFailed)
        send(self, handle, header, response, kind)

    monkeypatch.setattr(UaProcessor, "send_response", refuse)
    with Rig(insecure=False) as rig, pytest.raises(OSError, match=r"administrator trust .*client\.der"):
        greeting(rig, trust=rig.certificate)


def test_the_password_is_used_and_never_shown_or_stored(tmp_path, monkeypatch, caplog):
    class Users:
        def get_user(self, _, username=None, password=None, certificate=None):
            return User(UserRole.User) if (username, password) == ("rto", PASSWORD) else None

    async def require_user(server):
        server.iserver.set_user_manager(Users())

    caplog.set_level(logging.DEBUG)
    with Rig(insecure=False, setup=require_user) as rig:
        options = {"trust": rig.certificate, "user": "rto"}
        with pytest.raises(ValueError, match="JRTO_OPCUA_PASSWORD"):
            greeting(rig, **options)
        with pytest.raises(ValueError, match="a client without --user"):
            greeting(rig, trust=rig.certificate)
        monkeypatch.setenv("JRTO_OPCUA_PASSWORD", PASSWORD + "!")
        with pytest.raises(ValueError, match="refused the user 'rto' or the password") as wrong:
            greeting(rig, **options)
        with pytest.raises(ValueError, match="must not hold a user or password") as in_address:
            jrto.watch(autopilot(), rig.url.replace("//", f"//rto:{PASSWORD}@"), NODES)
        monkeypatch.setenv("JRTO_OPCUA_PASSWORD", PASSWORD)
        said = greeting(rig, journal=tmp_path / "journal", report=tmp_path / "page.html", **options)
    assert PASSWORD not in f"{said} {wrong.value} {in_address.value} {caplog.text}"
    assert not any(PASSWORD.encode() in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_unusable_keys_and_certificates_are_named(tmp_path):
    own = certificates.own_identity()
    stranger = tmp_path / "stranger.pem"
    stranger.write_bytes(cert_gen.dump_private_key_as_pem(cert_gen.generate_private_key()))
    assert isinstance(own.certificate, x509.Certificate) and certificates.own_identity().certificate == own.certificate
    for options, words in [
        ({"trust": tmp_path / "none"}, "there is no certificate"),
        ({"trust": stranger}, "is no certificate in DER or PEM"),
        ({"certificate": own.path}, "must be given together"),
        ({"certificate": own.path, "key": own.path}, "is no private key"),
        ({"certificate": own.path, "key": stranger}, "is not the RSA key of"),
    ]:
        with pytest.raises(ValueError, match=words):
            jrto.watch(autopilot(), "opc.tcp://127.0.0.1:1", NODES, **options)
