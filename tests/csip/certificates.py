"""An authority of the tests' own, which issues the P-256 certificates of IEEE 2030.5."""

import ipaddress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


@dataclass(frozen=True)
class Certificate:
    x509: x509.Certificate
    private_key: ec.EllipticCurvePrivateKey
    pem: Path  # with the chain of its issuers
    key: Path

    @property
    def lfdi(self):
        return self.x509.fingerprint(hashes.SHA256()).hex()[:40].upper()

    @property
    def escaped(self):
        return quote(self.x509.public_bytes(serialization.Encoding.PEM))


def issue(folder, name, issuer=None, *, is_authority=False):
    """NAME.pem and NAME.key in the folder. With no issuer, it signs itself."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    signer = issuer.private_key if issuer else key
    loopback = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    signs = dict.fromkeys(("key_cert_sign", "crl_sign"), is_authority)
    unused = ("content_commitment", "key_encipherment", "data_encipherment", "key_agreement")
    unused = dict.fromkeys((*unused, "encipher_only", "decipher_only"), False)
    made = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer.x509.subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=1))
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        .add_extension(x509.KeyUsage(digital_signature=True, **signs, **unused), critical=True)
        .add_extension(x509.SubjectAlternativeName([loopback]), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
        .sign(signer, hashes.SHA256())
    )
    issued = Certificate(made, key, folder / f"{name}.pem", folder / f"{name}.key")
    pem = serialization.Encoding.PEM
    issued.pem.write_bytes(made.public_bytes(pem) + (issuer.pem.read_bytes() if issuer else b""))
    issued.key.write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return issued


def load(folder, name):
    """One that `issue` has made."""
    pem, key = folder / f"{name}.pem", folder / f"{name}.key"
    private_key = serialization.load_pem_private_key(key.read_bytes(), None)
    return Certificate(x509.load_pem_x509_certificate(pem.read_bytes()), private_key, pem, key)
