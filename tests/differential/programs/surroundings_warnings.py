"""A task has the caller's warning filters, including one for a script's own category."""

import warnings

from backends import pool


class SlowPath(UserWarning):
    pass


def warn(category, text):
    try:
        with warnings.catch_warnings(record=True) as shown:
            warnings.warn(text, category, stacklevel=1)
    except category:
        return "raised"
    return "shown" if shown else "ignored"


warnings.simplefilter("error", RuntimeWarning)
warnings.simplefilter("error", SlowPath)
warnings.filterwarnings("ignore", "harmless")
with pool(1) as workers:
    for case in [
        (RuntimeWarning, "overflow"),
        (RuntimeWarning, "harmless"),
        (SlowPath, "a"),
        (UserWarning, "b"),
    ]:
        print(workers.submit(warn, *case).result())
