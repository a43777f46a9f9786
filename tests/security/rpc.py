"""A gRPC client that can call any method, built from proto/ and from the few Flight messages needed."""

import functools
import itertools
import subprocess
import tempfile
from pathlib import Path

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.message_factory import GetMessageClass
from harness import ROOT

HERE = Path(__file__).parent
# Seconds. Far more than anything needs, so that a busy machine fails no test.
PATIENCE = 200


@functools.cache
def methods():
    """Every RPC, by a name such as `Frontend/GetSession`."""
    files = [*(ROOT / "proto").rglob("*.proto"), HERE / "flight.proto"]
    with tempfile.NamedTemporaryFile() as output:
        includes = [f"-I{ROOT / 'proto'}", f"-I{HERE}", "--include_imports"]
        subprocess.run(["protoc", *includes, f"-o{output.name}", *files], check=True)
        described = descriptor_pb2.FileDescriptorSet.FromString(output.read()).file
    pool = descriptor_pool.DescriptorPool()
    for file in described:
        pool.Add(file)
    services = [it for file in described for it in pool.FindFileByName(file.name).services_by_name.values()]
    return {f"{service.name}/{method.name}": method for service in services for method in service.methods}


class Refused(Exception):
    def __init__(self, code, message):
        super().__init__(f"{code}: {message}")
        self.code, self.message = code, message


def outcome(call, *arguments, **fields):
    """OK, or the code with which the call was refused."""
    try:
        call(*arguments, **fields)
    except Refused as refusal:
        return refusal.code
    return "OK"


def port_of(method):
    """How far the port that serves it is from the cluster's first."""
    return {"Frontend": 0, "Engine": 0, "Backend": 1}.get(method.split("/")[0], 2)


class Rpc:
    """`ports` are those for clients, workers and the cache. `certificate` is a path without its suffix."""

    def __init__(self, ports, key=None, ca_file=None, certificate=None):
        self.metadata = [("authorization", f"Bearer {key}")] if key else []
        # Otherwise channels share connections, and with them certificates.
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        connect = functools.partial(grpc.insecure_channel, options=options)
        if ca_file:
            own = [Path(f"{certificate}.{it}").read_bytes() for it in ("key", "crt") if certificate]
            credentials = grpc.ssl_channel_credentials(ca_file.read_bytes(), *own)
            connect = functools.partial(grpc.secure_channel, credentials=credentials, options=options)
        self.channels = [connect(f"127.0.0.1:{port}") for port in ports]

    def __call__(self, method, **fields):
        """The reply of a method that has only one."""
        [reply] = self.replies(method, [fields])
        return reply

    def replies(self, method, requests, limit=None, **options):
        stream = self.stream(method, requests, **options)
        try:
            return list(itertools.islice(stream, limit))
        finally:
            stream.close()

    def stream(self, method, requests, port=None):
        """Yields the replies, and raises a refusal in whichever of its forms it comes."""
        described = methods()[method]
        # On the wire every method is a stream in both directions.
        call = self.channels[port_of(method) if port is None else port].stream_stream(
            f"/{described.containing_service.full_name}/{described.name}",
            lambda fields: GetMessageClass(described.input_type)(**fields).SerializeToString(),
            GetMessageClass(described.output_type).FromString,
        )(iter(requests), metadata=self.metadata, timeout=PATIENCE)
        try:
            for reply in call:
                _raise_if_refusal(reply)
                yield reply
        except grpc.RpcError:
            code = dict(call.trailing_metadata() or ()).get("flame-code", call.code().name)
            raise Refused(code, call.details()) from None
        finally:
            call.cancel()

    def close(self):
        for channel in self.channels:
            channel.close()


def _raise_if_refusal(reply):
    kind = reply.DESCRIPTOR.full_name
    if kind == "flame.v1.Result" and reply.return_code:
        raise Refused(reply.error_code, reply.message)
    if kind == "flame.native.v1.ToClient" and reply.WhichOneof("message") in ("refused", "gone"):
        failure = reply.gone if reply.HasField("gone") else reply.refused.failure
        raise Refused(failure.code, failure.message)
