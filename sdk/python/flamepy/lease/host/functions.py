"""Which methods of an App are functions, and how a method is given its arguments."""

from __future__ import annotations

import inspect
import types
import typing
from collections import abc
from typing import Any, NamedTuple

from pydantic import BaseModel

from flamepy.lease.host.libraries import is_base_class

_HOOKS = ("setup", "unload", "on_cancel")
_STREAMS = (
    abc.AsyncGenerator,
    abc.AsyncIterator,
    abc.AsyncIterable,
    abc.Generator,
    abc.Iterator,
    abc.Iterable,
)
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Method:
    """A parameter called `metadata` gets the metadata, and the other one gets the data."""

    def __init__(self, name: str, function: abc.Callable[..., Any], has_self: bool) -> None:
        signature = inspect.signature(function)
        self.name = name
        self.description = inspect.cleandoc(function.__doc__) if function.__doc__ else None
        self._namespace = getattr(inspect.unwrap(function), "__globals__", {})
        parameters = list(signature.parameters.values())
        if has_self:
            parameters = parameters[1:]
        self._parameters = [it for it in parameters if it.kind not in _VARIADIC]
        self._result = signature.return_annotation
        self.data_parameters = [it for it in self._parameters if it.name != "metadata"]

    @classmethod
    def find(cls, app_class: type, name: str) -> Method | None:
        defining_class = next((base for base in app_class.__mro__ if name in vars(base)), None)
        if defining_class is None or is_base_class(defining_class):
            return None
        member = vars(defining_class)[name]
        function = getattr(member, "__func__", member)
        if not callable(function) or not inspect.isfunction(inspect.unwrap(function)):
            return None
        return cls(name, function, has_self=not isinstance(member, staticmethod))

    def input_model(self) -> type[BaseModel] | None:
        return _model(self._resolve(self.data_parameters[0].annotation)) if self.data_parameters else None

    def output_model(self) -> type[BaseModel] | None:
        result = self._resolve(self._result)
        if typing.get_origin(result) in _STREAMS:
            result = next(iter(typing.get_args(result)), None)
        return _model(result)

    def call(self, app: object, data: object, metadata: abc.Callable[[], object]) -> object:
        positional = []
        named = {}
        for parameter in self._parameters:
            if parameter.name == "metadata":
                value = metadata()
            elif parameter is self.data_parameters[0]:
                value = data
            else:
                continue
            if parameter.kind is parameter.POSITIONAL_ONLY:
                positional.append(value)
            else:
                named[parameter.name] = value
        return getattr(app, self.name)(*positional, **named)

    def _resolve(self, annotation: object) -> object:
        """One at a time, since another of the method's may name what only a type checker imports."""
        holder = types.SimpleNamespace(__annotations__={"it": annotation})
        try:
            return typing.get_type_hints(holder, self._namespace)["it"]
        except (NameError, AttributeError, SyntaxError, TypeError):
            return None


class Function(NamedTuple):
    method: Method
    input_model: type[BaseModel]
    output_model: type[BaseModel]


def find_function(app_class: type, name: str) -> Function | None:
    if name.startswith("_") or name in _HOOKS:
        return None
    method = Method.find(app_class, name)
    if method is None or len(method.data_parameters) != 1:
        return None
    takes = method.input_model()
    gives = method.output_model()
    return Function(method, takes, gives) if takes and gives else None


def describe_functions(app_class: type) -> dict[str, dict[str, Any]]:
    setup = Method.find(app_class, "setup")
    setup_model = setup.input_model() if setup else None
    if setup_model:
        _refuse_lazy_files(setup_model)
    described = {}
    for name in dir(app_class):
        if function := find_function(app_class, name):
            _refuse_lazy_files(function.input_model)
            described[name] = {
                "name": name,
                "description": function.method.description,
                "input_schema": function.input_model.model_json_schema(),
                "output_schema": function.output_model.model_json_schema(),
            }
    if not described:
        raise TypeError(
            "App has no function: a public method whose one parameter and result are annotated with models"
        )
    return described


def _model(annotation: object) -> type[BaseModel] | None:
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        choices = [choice for choice in typing.get_args(annotation) if choice is not type(None)]
        annotation = choices[0] if len(choices) == 1 else None
    is_class = isinstance(annotation, type) and typing.get_origin(annotation) is None
    return annotation if is_class and issubclass(annotation, BaseModel) else None  # type: ignore[arg-type,return-value]


def _refuse_lazy_files(model: type[BaseModel]) -> None:
    """An Iterable's items are validated only as the app reads them, when they would pass for its own."""
    model.model_rebuild()
    has_iterable = "'type': 'generator'" in repr(model.__pydantic_core_schema__)
    if has_iterable and "'format': 'file'" in repr(model.model_json_schema()):
        raise TypeError(f"{model.__name__} takes files, so it cannot have an Iterable field; use a list")
