"""A service written with the published flamepy. A task is a method's name, a space and its argument.

Session entries and exits are noted in the file that JOURNAL names. Common data of "refuse" fails the entry.
"""

import json
import os
import signal
import subprocess
import sys
import time

import flamepy


def note(event):
    with open(os.environ["JOURNAL"], "a") as journal:
        print(event, os.getpid(), file=journal)


class Commands(flamepy.FlameService):
    def on_session_enter(self, context):
        note("enter")
        self.session = context
        if context.common_data() == b"refuse":
            raise RuntimeError("the model is missing")

    def on_task_invoke(self, context):
        self.task = context
        name, _, argument = context.input.partition(b" ")
        return getattr(self, name.decode())(argument)

    def on_session_leave(self):
        note("leave")

    def echo(self, argument):
        return argument

    def nothing(self, _):
        return None

    def pid(self, _):
        return b"%d" % os.getpid()

    def fail(self, message):
        raise ValueError(message.decode())

    def crash(self, last_words):
        print(last_words.decode(), file=sys.stderr, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)

    def wait_for(self, path):
        while not os.path.exists(path):
            time.sleep(0.01)
        return self.pid(b"")

    def shell(self, command):
        return subprocess.run(command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT).stdout

    def describe(self, _):
        description = {
            "task": [self.task.session_id, self.task.task_id],
            "session": [self.session.session_id, self.session.common_data().decode()],
            "application": vars(self.session.application),
            "arguments": sys.argv[1:],
            "directory": os.getcwd(),
            "environment": dict(os.environ),
            "group": os.getpgid(0),
            "native": "flamepy._native" in sys.modules,
        }
        return json.dumps(description).encode()


if __name__ == "__main__":
    flamepy.run(Commands())
