"""A certificate for servers on loopback."""

import subprocess

from tests.support.needs import tool


def self_signed(folder):
    certificate, key = folder / "cert.pem", folder / "key.pem"
    command = [
        tool("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2",
        "-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1",
        "-keyout", key, "-out", certificate,
    ]  # fmt: skip
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key
