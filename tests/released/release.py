"""The released commit's tree and binary, which `make released` builds."""

import os
from pathlib import Path

from harness import ROOT

TREE = Path(os.environ.get("RELEASED_TREE", ROOT / "target/released")).resolve()
RELEASED = Path(os.environ.get("RELEASED_BINARY", TREE / "countersign")).resolve()
