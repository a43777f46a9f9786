"""A client made of nothing but pyarrow.flight and bson, and files written as another program would."""

import json

import bson
import pyarrow as pa
from pyarrow import flight

OPAQUE = pa.schema([("version", pa.uint64()), ("data", pa.binary())])
REPLY = pa.schema([("version", pa.uint64(), False), ("kind", pa.utf8(), False), ("data", pa.binary(), False)])


def opaque(*cells, version=0):
    return pa.record_batch([[version] * len(cells), list(cells)], schema=OPAQUE)


def native(table, logical_type="pyarrow.table", version=0):
    ours = {
        b"flame.cache.format": "arrow-table-v1",
        b"flame.cache.version": str(version),
        b"flame.cache.logical_type": logical_type,
    }
    return table.replace_schema_metadata({**(table.schema.metadata or {}), **ours})


def write_file(path, content, compression=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with pa.ipc.new_file(path, content.schema, options=options) as writer:
        writer.write(content)


def read_file(path):
    return pa.ipc.open_file(path.read_bytes()).read_all()


def stamp_of(path):
    return json.loads(pa.ipc.open_file(path.read_bytes()).metadata[b"flame.file"])


class Flight:
    def __init__(self, endpoint):
        self.endpoint = endpoint
        self.client = flight.FlightClient(endpoint)

    def upload(self, descriptor, schema, batches, metadata=None, options=None):
        writer, replies = self.client.do_put(descriptor, schema, options)
        with writer:
            for batch in batches:
                if metadata:
                    writer.write_with_metadata(batch, pa.py_buffer(metadata))
                else:
                    writer.write_batch(batch)
            writer.done_writing()
            result, second = replies.read(), replies.read()
        assert second is None
        return bson.decode(result.to_pybytes())

    def put(self, path, value, **options):
        """`value` is bytes, a batch or a table."""
        return self._send(flight.FlightDescriptor.for_path(path), value, **options)

    def patch(self, key, value):
        return self._send(flight.FlightDescriptor.for_command(f"PATCH:{key}"), value)

    def get(self, ticket):
        """The reply's schema and batches."""
        reader = self.client.do_get(flight.Ticket(ticket))
        return reader.schema, [chunk.data for chunk in reader]

    def table(self, ticket):
        return self.client.do_get(flight.Ticket(ticket)).read_all()

    def rows(self, key, held=0):
        """(version, kind, data) for each row of an opaque reply."""
        schema, batches = self.get(f"{key}:{held}")
        assert schema == REPLY
        assert all(batch.num_rows == 1 for batch in batches)
        return [tuple(batch.to_pylist()[0].values()) for batch in batches]

    def act(self, name, body):
        action = flight.Action(name, body.encode() if isinstance(body, str) else body)
        (result,) = self.client.do_action(action)
        return result.body.to_pybytes()

    def info(self, *path):
        return self.client.get_flight_info(flight.FlightDescriptor.for_path(*path))

    def listing(self, under=""):
        entries = {info.endpoints[0].ticket.ticket.decode(): info for info in self.client.list_flights()}
        return {key: info for key, info in entries.items() if key.startswith(under)}

    def _send(self, descriptor, value, **options):
        value = opaque(value) if isinstance(value, bytes) else value
        batches = value.to_batches() if isinstance(value, pa.Table) else [value]
        return self.upload(descriptor, value.schema, batches, **options)
