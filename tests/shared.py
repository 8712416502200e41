"""Where the tests find the real data and reference values, which sit beside the repository."""

import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
CASES = ["malawi", "zones", "dhs2010"]
FULL_CASES = ["full-zones", "full-malawi", "full-options"]


def shared_path(*parts):
    """A path in the shared folder. Skips the test where the folder is absent, except in CI."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the shared folder at {SHARED}")
        pytest.skip(f"the real data and references are not at {SHARED}")
    return SHARED.joinpath(*parts)
