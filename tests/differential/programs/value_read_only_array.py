"""An array over bytes, as a decoded image is, comes back writable."""

import numpy as np
from backends import executor


def decode(size):
    return np.frombuffer(bytes(size), np.uint8)


with executor() as workers:
    print([image.flags.writeable for image in workers.map(decode, [10, 1_000_000])])
