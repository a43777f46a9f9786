"""A function can come from a directory that was put on the path after the pool was made."""

import os
import sys
from pathlib import Path

from backends import executor

Path("plugins").mkdir()
Path("plugins/scoring.py").write_text("def score(): return 7")
os.utime("plugins/scoring.py", (1, 1))

with executor(1) as workers:
    sys.path.insert(0, "plugins")
    import scoring

    print(workers.submit(scoring.score).result())
