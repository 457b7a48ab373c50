"""Chromium's flags with which it calls no other host."""

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
