"""Fills a module with what gRPC's `protoc` plug-in would have generated for one file's services."""

from typing import Any

import grpc
from google.protobuf.message_factory import GetMessageClass


def define_services(file: Any, module: dict[str, Any]) -> None:
    for service in file.services_by_name.values():
        for name, value in _definitions(service).items():
            value.__module__ = module["__name__"]
            value.__name__ = name
            value.__qualname__ = name
            module[name] = value


def _definitions(service: Any) -> dict[str, Any]:
    class Stub:
        def __init__(self, channel: Any) -> None:
            for method in service.methods:
                call = getattr(channel, _shape(method))(
                    f"/{service.full_name}/{method.name}",
                    request_serializer=GetMessageClass(method.input_type).SerializeToString,
                    response_deserializer=GetMessageClass(method.output_type).FromString,
                )
                setattr(self, method.name, call)

    def add_to_server(servicer: Any, server: Any) -> None:
        handlers = {
            method.name: getattr(grpc, f"{_shape(method)}_rpc_method_handler")(
                getattr(servicer, method.name),
                request_deserializer=GetMessageClass(method.input_type).FromString,
                response_serializer=GetMessageClass(method.output_type).SerializeToString,
            )
            for method in service.methods
        }
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service.full_name, handlers)])

    return {
        f"{service.name}Stub": Stub,
        f"{service.name}Servicer": type(
            "Servicer", (), dict.fromkeys(service.methods_by_name, _unimplemented)
        ),
        f"add_{service.name}Servicer_to_server": add_to_server,
    }


def _shape(method: Any) -> str:
    return "_".join(
        "stream" if many else "unary" for many in (method.client_streaming, method.server_streaming)
    )


def _unimplemented(self: object, request: object, context: Any) -> None:
    context.abort(grpc.StatusCode.UNIMPLEMENTED, "this servicer does not define the method")
