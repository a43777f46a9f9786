"""An object-level service. Its entrypoint is a coroutine function if it is started with `--async`."""

import asyncio
import sys

from flamepy.service import FlameInstance

instance = FlameInstance()
arrived = []


@instance.entrypoint
def handle(request):
    if request == "context":
        return instance.context()
    if request == "fail":
        raise KeyError("no such thing")
    if isinstance(request, dict):
        return instance.update_context(request)
    return [request, request]


async def meet(count):
    """Ends once that many tasks have begun, and says how many event loops they had."""
    arrived.append(asyncio.get_running_loop())
    while len(arrived) < count:
        await asyncio.sleep(0.005)
    return len(set(arrived))


if __name__ == "__main__":
    if "--async" in sys.argv:
        instance.entrypoint(meet)
    instance.run()
