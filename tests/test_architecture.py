"""The page on the architecture names what is there, and all of it."""

import re

from tests.support import ROOT

PACKAGES = ROOT / "engine/ppprtk", ROOT / "adapters/ppprtk_adapters"
NAMED = set(re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / "docs/architecture.md").read_text()))


def test_every_path_exists():
    assert not [path for path in NAMED if not any((folder / path).exists() for folder in (ROOT, *PACKAGES))]


def test_every_folder_is_described():
    folders = {f"{path.parent.name}/" for package in PACKAGES for path in package.glob("*/__init__.py")}
    assert len(folders) > 10
    assert folders <= NAMED
