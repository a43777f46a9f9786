import sys

from flamepy.runner.e2e import main

if __name__ == "__main__":
    sys.exit(main())
