"""A WebAssembly service that squares numbers. From the repository's root:

pip install componentize-py
mkdir -p build/square
componentize-py -d proto/wit -w service componentize -p examples/wasm square -o build/square/square.wasm
flmctl deploy --name square --application build/square --shim wasm --command square.wasm
python -c 'import flamepy; print(flamepy.create_session("square").invoke(b"12"))'
"""

import json

# componentize-py supplies this module as it builds.
from componentize_py_types import Err  # type: ignore[import-not-found]


class WitWorld:
    """The exports of proto/wit/service.wit. componentize-py finds the class by this name.

    Each call gets a new object, so state belongs in the module.
    """

    def enter(self, session: str, common_data: bytes | None) -> None:
        print(f"entered {session}", flush=True)

    def invoke(self, input: bytes | None) -> bytes | None:
        try:
            number = int(input or b"")
        except ValueError:
            # `Err` fails the task alone. Any other exception is a trap, which loses the component's memory.
            raise Err(f"expected an integer, got {input!r}") from None
        return json.dumps(number * number).encode()

    def leave(self) -> None:
        print("left", flush=True)
