"""A task's lines reach the file of the script's own logger, and not that of the root."""

import logging
from pathlib import Path

from backends import pool

logging.basicConfig(filename="root.log")
logging.addLevelName(25, "NOTICE")
handler = logging.FileHandler("training.log")
handler.setFormatter(logging.Formatter("%(levelname)s %(message)s"))
log = logging.getLogger("training")
log.setLevel(logging.INFO)
log.addHandler(handler)
log.propagate = False


def train():
    log.info("started")
    log.log(25, "ended")


with pool(1) as workers:
    workers.submit(train).result()
print([Path(name).read_text() for name in ("training.log", "root.log")])
