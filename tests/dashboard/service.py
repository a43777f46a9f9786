"""A service whose task is a verb and its argument, such as `say hello`."""

import sys
import time

import flamepy


class Chores(flamepy.FlameService):
    def on_task_invoke(self, context):
        verb, _, argument = context.input.decode().partition(" ")
        if verb == "fail":
            raise ValueError(argument)
        if verb == "sleep":
            time.sleep(float(argument))
        if verb == "say":
            print(argument, flush=True)
            print(f"\x1b[33mwarning:\x1b[0m {argument}", file=sys.stderr, flush=True)
        if verb == "count":
            for number in range(1, int(argument) + 1):
                print(f"starting\rstep {number}", end="", flush=True)
                time.sleep(0.001)
                print(" done", flush=True)
        return argument.encode()


if __name__ == "__main__":
    flamepy.run(Chores())
