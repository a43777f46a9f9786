"""Where this package is installed."""

import os

PACKAGE_DIRECTORY = os.path.dirname(__file__)
EXECUTABLE = os.path.join(PACKAGE_DIRECTORY, "bin", "flame")
