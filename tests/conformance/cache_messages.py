"""ObjectCacheService as 0.7 clients define it. It is not made from proto/, so it checks the numbers there."""

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.message_factory import GetMessageClass

# A field is its number, name and type. Every field has presence, as the members of a oneof do.
MESSAGES = {
    "Empty": [],
    "Key": ["1 key string"],
    "WriteHeader": ["1 key string", "2 data_type string"],
    "WriteRequest": ["1 header WriteHeader", "2 data bytes"],
    "Metadata": [
        "1 endpoint string",
        "2 key string",
        "3 version uint64",
        "4 size uint64",
        "6 creation_time int64",
        "7 data_type string",
    ],
    "GetRequest": ["1 key string", "2 version uint64"],
    "GetHeader": ["1 version uint64", "2 data_type string"],
    "GetChunk": ["1 version uint64", "2 data bytes"],
    "GetResponse": ["1 header GetHeader", "2 chunk GetChunk"],
}
METHODS = {
    "Put": ("stream_unary", "Metadata"),
    "Patch": ("stream_unary", "Metadata"),
    "Get": ("unary_stream", "GetResponse"),
    "Delete": ("unary_unary", "Empty"),
    "GetMetadata": ("unary_unary", "Metadata"),
    "List": ("unary_stream", "Metadata"),
}

_file = descriptor_pb2.FileDescriptorProto(name="cache.proto")
for _name, _fields in MESSAGES.items():
    _message = _file.message_type.add(name=_name)
    for _number, _field, _type in map(str.split, _fields):
        _kind = {"type_name": _type} if _type in MESSAGES else {"type": f"TYPE_{_type.upper()}"}
        _message.field.add(name=_field, number=int(_number), label="LABEL_OPTIONAL", **_kind)
_pool = descriptor_pool.DescriptorPool()
_pool.Add(_file)


def message(name, **fields):
    return GetMessageClass(_pool.FindMessageTypeByName(name))(**fields)


class Stub:
    def __init__(self, channel):
        for method, (shape, reply) in METHODS.items():
            call = getattr(channel, shape)(
                f"/flame.v1.ObjectCacheService/{method}",
                request_serializer=lambda request: request.SerializeToString(),
                response_deserializer=message(reply).FromString,
            )
            setattr(self, method, call)
