"""Where the public reference data is found. It is not part of the repository."""

import os
from pathlib import Path

DATA = Path(os.environ.get("DNETREG_REFERENCE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
