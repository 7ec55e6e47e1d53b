"""Tools for the tests that need no Keras."""

import contextlib
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def silence():
    """Fails on any warning that is meant for users."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def shared(path):
    """Returns a file of the reference material beside the checkout; skips the test without it."""
    file = ROOT.parent / "shared" / path
    if not file.exists():
        pytest.skip(f"the reference material ../shared/{path} is not present")
    return file


def exact_values():
    """Returns the project's exact values of log Z and the mean, and any beside the checkout."""
    paths = ROOT / "tests/exact_values.json", ROOT.parent / "shared/reference/log_normalizer.json"
    sets = [
        json.loads(paths[0].read_text()),
        *(json.loads(p.read_text()) for p in paths[1:] if p.exists()),
    ]
    return {kind: [case for each in sets for case in each[kind]] for kind in sets[0]}


def python(*arguments, cwd=None, check=True, **environment):
    """Runs a fresh interpreter and returns the finished process."""
    process = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert not check or process.returncode == 0, process.stdout[-2000:] + process.stderr[-4000:]
    return process
