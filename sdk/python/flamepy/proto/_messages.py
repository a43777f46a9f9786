"""Fills a module with what `protoc` would have generated for one file's messages and enums."""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.internal import builder

from flamepy import _native

# Not the default pool, where a program may have its own copy of these files.
_pool = descriptor_pool.DescriptorPool()
for _file in descriptor_pb2.FileDescriptorSet.FromString(_native.descriptors()).file:
    _pool.Add(_file)


def define_messages(name: str, module: dict[str, Any]) -> None:
    file = _pool.FindFileByName(f"flame/v1/{name}.proto")
    module["DESCRIPTOR"] = file
    builder.BuildMessageAndEnumDescriptors(file, module)
    builder.BuildTopDescriptorsAndMessages(file, module["__name__"], module)
