"""A Python interpreter for agents. Variables, imports and files last as long as the session."""

import ast
import contextlib
import io
import os
import sys
import traceback
from typing import Any

from flamepy.lease import BaseApp
from pydantic import BaseModel, Field

SOURCE_NAME = "<code>"
# Characters. An agent has to read the answer, so a flood is cut.
MAX_TEXT = 100_000


class Code(BaseModel):
    code: str = Field(description="Python statements. The value of a final expression is the result.")


class Outcome(BaseModel):
    stdout: str = Field(description="What the code printed, on either stream")
    result: str | None = Field(description="The repr of the final expression, unless it is None")
    error: str | None = Field(description="The traceback, if the code raised")


class App(BaseApp):
    variables: dict[str, Any] = Field(default_factory=lambda: {"__name__": "__main__"})

    def setup(self) -> None:
        # A module that one call writes can be imported by the next.
        sys.path.append(os.getcwd())

    def run(self, request: Code) -> Outcome:
        """Runs Python code among the variables that earlier calls left."""
        printed = io.StringIO()
        result = None
        error = None
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            try:
                value = self._evaluate(request.code)
                result = None if value is None else clip(repr(value))
            except (Exception, SystemExit) as raised:
                error = clip(traceback_in_code(raised))
        return Outcome(stdout=clip(printed.getvalue()), result=result, error=error)

    def _evaluate(self, code: str) -> object:
        module = ast.parse(code, SOURCE_NAME)
        last = module.body[-1] if module.body else None
        if not isinstance(last, ast.Expr):
            exec(compile(module, SOURCE_NAME, "exec"), self.variables)
            return None
        module.body.pop()
        exec(compile(module, SOURCE_NAME, "exec"), self.variables)
        return eval(compile(ast.Expression(last.value), SOURCE_NAME, "eval"), self.variables)


def traceback_in_code(error: BaseException) -> str:
    """Leaves out the interpreter's own frames."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename != SOURCE_NAME:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))


def clip(text: str) -> str:
    if len(text) > MAX_TEXT:
        text = f"{text[: MAX_TEXT // 2]}\n[cut]\n{text[-MAX_TEXT // 2 :]}"
    return text.encode(errors="backslashreplace").decode()
