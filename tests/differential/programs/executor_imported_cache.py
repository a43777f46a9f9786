"""What an initializer loads into a module is seen through a name that the script imported from it."""

from pathlib import Path

from backends import executor

Path("models.py").write_text("MODELS = {}\ndef load(): MODELS['small'] = 7")

from models import MODELS, load  # noqa: E402


def predict(name):
    return MODELS.get(name)


with executor(1, initializer=load) as workers:
    print(workers.submit(predict, "small").result(), list(workers.map(predict, ["small", "large"])))
