"""A task has the submodules that the script imported, and can run an event loop of its own."""

import asyncio
import concurrent.futures
import xml.dom.minidom

from backends import pool


async def tag(text):
    await asyncio.sleep(0)
    return xml.dom.minidom.parseString(text).documentElement.tagName


class Parser:
    def parse(self, text):
        with concurrent.futures.ThreadPoolExecutor() as threads:
            return threads.submit(str.upper, asyncio.run(tag(text))).result()


def parse(text):
    return Parser().parse(text), __name__


with pool() as workers:
    print(list(workers.map(parse, ["<a/>", "<b/>"])))
