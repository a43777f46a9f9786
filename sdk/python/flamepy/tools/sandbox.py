"""Running scripts on the cluster, through `flmexec`."""

from __future__ import annotations

import base64
import copy
import dataclasses
import json
import math
from concurrent.futures import Future
from typing import Any

from flamepy import _native
from flamepy._client.futures import TaskFuture
from flamepy._errors import invalid_argument
from flamepy._failures import Outcome
from flamepy._task_errors import typed
from flamepy.core.client import ConnectionInstance, Session, _identity_for, create_session, open_session
from flamepy.core.types import FlameError, FlameErrorCode, Isolation, ResourceRequirement

_APPLICATION = "flmexec"
# Characters of each stream that the error of a script which timed out quotes.
_QUOTED = 2000


@dataclasses.dataclass(frozen=True)
class SandboxAttr:
    """`language` is "python" or "shell", and `runtime` a Python version or a shell's name.

    Scripts are confined only if `isolation`, or the tenant's minimum, is "sandbox" or "microvm".
    """

    language: str
    runtime: str | None = None
    min_instances: int = 0
    max_instances: int | None = None
    resreq: ResourceRequirement | None = None
    _: dataclasses.KW_ONLY
    isolation: Isolation = "none"
    network: bool = False


@dataclasses.dataclass
class SandboxOutput:
    """`data` is what a script wrote to its standard output.

    `exit_code` is minus the signal's number if one ended the script. Two outputs compare by `data` alone.
    """

    data: bytes
    stderr: bytes = dataclasses.field(default=b"", compare=False)
    exit_code: int = dataclasses.field(default=0, compare=False)

    def text(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        """Bytes that are not in the encoding become U+FFFD, unless `errors` says otherwise."""
        return self.data.decode(encoding, errors)

    def stderr_text(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return self.stderr.decode(encoding, errors)


class Sandbox:
    """A session in which each script runs as a new process in a new directory. Use `create` or `open`."""

    def __init__(self, session: Session, attr: SandboxAttr) -> None:
        self._session: Session | None = session
        self._attr = dataclasses.replace(attr, isolation=session.isolation, network=session.network)

    @classmethod
    def create(cls, attr: SandboxAttr, *, api_key: str | None = None) -> Sandbox:
        """`api_key` says whose work this is. The default is FLAME_API_KEY, as it is now."""
        attr = _normalised(attr)
        described = dataclasses.asdict(attr)
        # The session itself says what is in force.
        del described["isolation"], described["network"]
        with _identity_for(api_key).acting():
            is_beside_caller = attr.isolation == "none" and ConnectionInstance.instance()._client.is_local()
            session = create_session(
                _APPLICATION,
                json.dumps(described).encode(),
                min_instances=attr.min_instances,
                max_instances=attr.max_instances,
                resreq=attr.resreq,
                isolation=attr.isolation,
                network=attr.network,
                tokens=_native.surroundings_tokens() if is_beside_caller else None,
            )
        return cls(session, attr)

    @classmethod
    def open(cls, sandbox_id: str, *, api_key: str | None = None) -> Sandbox:
        with _identity_for(api_key).acting():
            session = open_session(sandbox_id)
        if session.application != _APPLICATION:
            raise invalid_argument(
                f"session <{sandbox_id}> is not a script sandbox: it runs {session.application}"
            )
        described = session.common_data()
        if not described:
            raise invalid_argument("sandbox attr is missing from session common_data")
        try:
            fields = json.loads(described)
            resreq = fields.pop("resreq", None)
            attr = _normalised(SandboxAttr(**fields, resreq=resreq and ResourceRequirement(**resreq)))
        except (AttributeError, FlameError, TypeError, ValueError):
            raise invalid_argument("session common_data is not a Sandbox attr") from None
        return cls(session, attr)

    def __enter__(self) -> Sandbox:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def attr(self) -> SandboxAttr:
        return self._attr

    @property
    def sandbox_id(self) -> str:
        return self._open_session().id

    def run_code(
        self, code: str, input: bytes | None = None, *, timeout: float | None = None
    ) -> SandboxOutput:
        """Runs a script with `input` on its standard input. A script that fails raises nothing.

        After `timeout` seconds it is killed, and the error is both a `FlameError` and a `TimeoutError`.
        """
        return self.submit_code(code, input, timeout=timeout).result()

    def submit_code(
        self, code: str, input: bytes | None = None, *, timeout: float | None = None
    ) -> Future[SandboxOutput]:
        session = self._open_session()
        if not isinstance(input, bytes | None):
            raise invalid_argument("input must be bytes or None")
        if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise invalid_argument(f"timeout must be a number of seconds above zero, not {timeout!r}")
        script: dict[str, Any] = {"language": self._attr.language, "code": code, "report": True}
        if timeout is not None:
            script["timeout"] = timeout
        script["input"] = None if input is None else list(input)
        if self._attr.runtime is not None:
            script["runtime"] = self._attr.runtime
        future = _ScriptFuture()
        future._submit(session._lane, json.dumps(script, separators=(",", ":")).encode())
        return future

    def close(self) -> None:
        """Ends the session for every handle, and stops its running scripts."""
        session = self._session
        self._session = None
        if session:
            session.close(force=True)

    def _open_session(self) -> Session:
        if self._session is None:
            raise FlameError(FlameErrorCode.INVALID_STATE, "sandbox is closed")
        return self._session


class _ScriptFuture(TaskFuture[SandboxOutput]):
    def _finished(self, ticket: int, outcome: Outcome) -> None:
        if isinstance(outcome, tuple):
            super()._finished(ticket, outcome)
            return
        try:
            report = json.loads(outcome) if outcome else {"data": []}
            output = _output_of(report)
        except (LookupError, TypeError, ValueError):
            self.set_exception(
                FlameError(FlameErrorCode.INTERNAL, "response is not valid flmexec output JSON")
            )
            return
        if report.get("timed_out"):
            self.set_exception(_timed_out(output))
        else:
            self.set_result(output)


def _output_of(report: dict[str, Any]) -> SandboxOutput:
    # Another implementation's service gives only the standard output.
    if "data" in report:
        return SandboxOutput(bytes(list(report["data"])))
    stdout, stderr = (base64.b64decode(report[name]) for name in ("stdout", "stderr"))
    return SandboxOutput(stdout, stderr, report["exit_code"])


def _timed_out(output: SandboxOutput) -> FlameError:
    message = "the script ran for longer than its timeout, and was killed"
    for name, text in [("stdout", output.text()), ("stderr", output.stderr_text())]:
        if text.strip():
            message += f"\nits {name} ends:\n{text[-_QUOTED:].rstrip()}"
    return typed(FlameError(FlameErrorCode.INTERNAL, message, "TIMED_OUT"), ["TimeoutError"])


def _normalised(attr: SandboxAttr) -> SandboxAttr:
    if not isinstance(attr, SandboxAttr):
        raise invalid_argument("attr must be a SandboxAttr")
    language = str(attr.language).strip().lower()
    if language not in ("python", "shell"):
        raise invalid_argument(f"language must be 'python' or 'shell', not {attr.language!r}")
    return dataclasses.replace(attr, language=language, resreq=copy.copy(attr.resreq))
