"""A service written with the published flamepy's object-level API, which keeps a total in its context."""

from flamepy.service import FlameInstance

instance = FlameInstance()


@instance.entrypoint
def add(number):
    total = instance.context()["total"] + number
    instance.update_context({"total": total})
    return total


if __name__ == "__main__":
    instance.run()
