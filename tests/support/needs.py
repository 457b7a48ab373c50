"""What a test needs of the machine, and of its time."""

import os
import shutil

import pytest


def required(condition, reason):
    """Skips the test without it, or fails it in CI."""
    if not condition:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def tool(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    required(path, f"{name} is absent")
    return path


def as_root(what):
    if os.geteuid() != 0:
        pytest.skip(f"{what} needs root")


def first_or_slow(cases):
    """Parameters of which the first is tried on every change, and the rest by `scripts/test --all`."""
    return [cases[0], *(pytest.param(case, marks=pytest.mark.slow) for case in cases[1:])]
