"""The example component, with commands for tests: a method's name, a space and its argument.

Common data of "refuse" fails the entry.
"""

import json
import os
import socket
import sys
import time

import square
from componentize_py_types import Err

state = {}


class WitWorld(square.WitWorld):
    def enter(self, session, common_data):
        if common_data == b"refuse":
            raise Err("the model is missing")
        super().enter(session, common_data)
        state.update(session=session, common=common_data and common_data.decode(), calls=0)

    def invoke(self, input):
        state["calls"] += 1
        name, _, argument = (input or b"").partition(b" ")
        command = getattr(self, f"do_{name.decode(errors='replace')}", None)
        return command(argument) if command else super().invoke(input)

    def do_echo(self, argument):
        return argument

    def do_nothing(self, _):
        return None

    def do_describe(self, _):
        return json.dumps({**state, "environment": dict(os.environ)}).encode()

    def do_trap(self, last_words):
        print(last_words.decode(), file=sys.stderr, flush=True)
        os.abort()

    def do_spin(self, _):
        print("started", flush=True)
        while True:
            pass

    def do_sleep(self, _):
        print("started", flush=True)
        time.sleep(3600)

    def do_allocate(self, mebibytes):
        try:
            return b"%d" % (len(bytearray(int(mebibytes) << 20)) >> 20)
        except MemoryError:
            raise Err("out of memory") from None

    def do_read(self, path):
        try:
            with open(path.decode(), "rb") as file:
                return file.read()
        except OSError:
            return b"refused"

    def do_connect(self, port):
        try:
            with socket.socket() as connection:
                connection.connect(("127.0.0.1", int(port)))
            return b"connected"
        except OSError:
            return b"refused"
