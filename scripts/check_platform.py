"""Say why the versions in constraints.txt cannot be installed with this Python, before pip fails less clearly.

It must run on a Python that is too old for the project, so it uses no syntax newer than 3.6's.
"""

import platform
import sys

# What torch 2.13.0 has wheels for. The other pins ask for no more.
OLDEST_PYTHON, NEWEST_PYTHON = "3.11", "3.14"
OLDEST_GLIBC, OLDEST_MACOS = "2.28", "14"
CONTAINER = "Work in a Linux container, such as the image python:3.13"


def numbers(version: str) -> "list[int]":
    return [int(part) for part in version.split(".")[:2] if part]


def obstacle() -> str:
    """Empty if there is none."""
    system, machine, python = platform.system(), platform.machine(), platform.python_version()
    if system == "Darwin" and machine != "arm64":
        return f"torch has no build for an Intel Mac. {CONTAINER}. On Apple silicon, use an arm64 build of Python"
    if system == "Darwin" and numbers(platform.mac_ver()[0]) < numbers(OLDEST_MACOS):
        return f"torch needs macOS {OLDEST_MACOS} or later, but this is {platform.mac_ver()[0]}"
    if system not in ("Darwin", "Linux"):
        return f"this is {system}, but the Makefile is for Linux and macOS. The README has the pip commands for Windows"
    if system == "Linux":
        library, version = platform.libc_ver()
        if machine not in ("x86_64", "aarch64"):
            return f"torch has builds for x86_64 and aarch64, but this is {machine}"
        if library != "glibc" or numbers(version) < numbers(OLDEST_GLIBC):
            found = f"{library} {version}" if library else "another C library"
            return f"torch needs glibc {OLDEST_GLIBC} or later, but this system has {found}. {CONTAINER}"
    if not numbers(OLDEST_PYTHON) <= numbers(python) <= numbers(NEWEST_PYTHON):
        return (
            f"it needs Python {OLDEST_PYTHON} to {NEWEST_PYTHON}, but {sys.executable} is {python}. "
            "Name another one, as in `make setup PYTHON=python3.13`"
        )
    return ""


if __name__ == "__main__" and obstacle():
    sys.exit(f"Cannot install leo-unfold: {obstacle()}.")
