"""A base class may need a keyword from its subclasses, or read their attributes, as they are made."""

from backends import pool

METRICS = {}


class Metric:
    def __init_subclass__(cls, *, name):
        METRICS[name] = cls
        cls.label = f"{name} ({cls.unit})"


class Latency(Metric, name="latency"):
    unit = "ms"


def label(name):
    return METRICS[name].label, METRICS[name]()


with pool() as workers:
    text, metric = workers.submit(label, "latency").result()
print(text, type(metric) is Latency, METRICS)
