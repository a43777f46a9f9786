"""A byte-level service whose tasks name a function below, as JSON: [name, *arguments]."""

import asyncio
import dataclasses
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import flamepy


class Stubborn(Exception):
    """Cannot be pickled, because of its lock."""

    def __init__(self):
        super().__init__("will not travel")
        self.lock = threading.Lock()


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


class Commands(flamepy.FlameService):
    arrived = 0

    def on_session_enter(self, context):
        self.session = context
        if context.common_data() == b"refuse":
            raise RuntimeError("no model here")
        if context.common_data() == b"publish":
            context.publish(f"entered {os.getpid()}")

    def on_session_leave(self):
        if (data := self.session.common_data() or b"").startswith(b"/"):
            Path(data.decode()).touch()

    def on_task_invoke(self, context):
        if not context.input.startswith(b"["):
            return context.input
        self.task = context
        name, *arguments = json.loads(context.input)
        return getattr(self, name)(*arguments)

    def nothing(self):
        return None

    def text(self):
        return "not bytes"

    def zeros(self, count):
        return bytearray(count)

    def pid(self):
        return b"%d" % os.getpid()

    def contexts(self):
        application = dataclasses.asdict(self.session.application)
        common_data = self.session.common_data().decode()
        return json.dumps([self.task.task_id, self.task.session_id, common_data, application]).encode()

    def given(self, variable):
        return json.dumps([self.session.tokens, self.session.batch_size, os.environ.get(variable)]).encode()

    def advertise(self, how, key):
        getattr(self.task, how)(key)
        return self.pid()

    def hold_and_tell(self, gate):
        self.hold(gate)
        return self.pid()

    def fail(self, how):
        raise {
            "plainly": ValueError("bad value"),
            "stubbornly": Stubborn(),
            "unprintably": Unprintable(),
            "silently": ValueError(),
            "with a surrogate": ValueError("bad \udc80"),
            "by exiting": SystemExit("giving up"),
        }[how]

    def fail_once(self, path):
        if not Path(path).exists():
            Path(path).touch()
            raise RuntimeError("first attempt")
        return b"second attempt"

    def crash(self):
        os._exit(7)

    def say(self, text):
        print(text)

    def touch(self, path):
        Path(path).touch()

    def hold(self, gate):
        try:
            Path(gate, "started").touch()
            while not Path(gate, "open").exists():
                time.sleep(0.005)
        except Exception:
            return b"swallowed"
        except BaseException:
            Path(gate, "interrupted").touch()
            raise
        return b"passed"

    async def hold_the_loop(self, gate):
        async def block(seconds):
            time.sleep(seconds)

        return await self.hold_async(gate, block)

    async def hold_async(self, gate, sleep=asyncio.sleep):
        try:
            Path(gate, "started").touch()
            while not Path(gate, "open").exists():
                await sleep(0.005)
        except asyncio.CancelledError:
            await asyncio.sleep(0.02)
            Path(gate, "interrupted").touch()
            raise
        return b"passed"

    async def meet(self, count):
        """Ends only once that many tasks have begun in this process."""
        self.arrived += 1
        while self.arrived < count:
            await asyncio.sleep(0.005)
        loop = asyncio.get_running_loop()
        return vars(loop).setdefault("name", os.urandom(8))

    async def fail_async(self, how):
        await asyncio.sleep(0)
        self.fail(how)

    def nest(self, depth):
        if depth == 0:
            return b"bottom"
        return flamepy.open_session(self.task.session_id).invoke(json.dumps(["nest", depth - 1]).encode())

    def spawn_service(self):
        return subprocess.run([sys.executable, __file__], capture_output=True, timeout=60).stderr

    def fork_and_exit(self):
        if (child := os.fork()) == 0:
            sys.exit(5)
        return b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


if __name__ == "__main__":
    if "--grpc" in sys.argv:
        del os.environ["FLAME_NATIVE_SOCKET"]
    flamepy.run(Commands())
