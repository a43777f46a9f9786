"""The package's logger. It stands apart from `_notices` so that an instance need not import `logging`."""

import logging

log = logging.getLogger("flamepy")
