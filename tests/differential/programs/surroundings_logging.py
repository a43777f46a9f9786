"""A task's loggers have the levels that the caller set."""

import logging

from backends import pool

log = logging.getLogger("training")


def look():
    loggers = [logging.getLogger(), log, logging.getLogger("training.data"), logging.getLogger("noisy")]
    return [logger.getEffectiveLevel() for logger in loggers], log.isEnabledFor(logging.DEBUG)


with pool(1) as workers:
    print(workers.submit(look).result())
logging.basicConfig(level=logging.INFO)
log.setLevel(logging.DEBUG)
logging.getLogger("noisy").setLevel(logging.ERROR)
with pool(1) as workers:
    print(workers.submit(look).result())
logging.disable(logging.INFO)
with pool(1) as workers:
    print(workers.submit(look).result())
