"""A service that answers every task with how it was started."""

import json
import os
import sys

import flamepy


class Probe(flamepy.FlameService):
    def on_task_invoke(self, context):
        return json.dumps({"arguments": sys.argv[1:], "cwd": os.getcwd(), "env": dict(os.environ)}).encode()


def main():
    flamepy.run(Probe())


if __name__ == "__main__":
    main()
