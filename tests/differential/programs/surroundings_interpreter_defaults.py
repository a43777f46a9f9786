"""A caller with no interpreter settings has tasks with none, whatever the cluster's starter had."""

import faulthandler
import sys

from backends import pool


def look():
    return (
        sys.flags.utf8_mode,
        sys.dont_write_bytecode,
        sys.get_int_max_str_digits(),
        sys.warnoptions,
        faulthandler.is_enabled(),
        sys.stdout.encoding,
    )


with pool(1) as workers:
    print(workers.submit(look).result())
