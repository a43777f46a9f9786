"""The messages and gRPC stubs of protobuf package `flame.v1`, built from the engine's own descriptors."""

from flamepy._lazy import lazy_attributes

__getattr__, __dir__ = lazy_attributes(
    __name__,
    ["types_pb2", "types_pb2_grpc", "frontend_pb2", "frontend_pb2_grpc", "shim_pb2", "shim_pb2_grpc"],
    {},
)
