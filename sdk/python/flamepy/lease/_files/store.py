"""The gateway's files, read and written in the object cache.

crates/gateway/src/lease/files.rs has the layout.
"""

import json
import os
import re
import time
from urllib.parse import quote, urlsplit

from flamepy.core._cache import transport
from flamepy.core._cache.errors import MissingObjectError

_FORMAT = 1
# The two objects of a file, by the last part of their keys.
_DESCRIPTION = "record"
_DATA = "data"
_URL_PATH = re.compile(r"(?:/tenants/[a-z0-9-]{1,32})?/files/([0-9]{1,9}-[0-9a-f]{32})/[^/]+")


def id_in(url: str) -> str | None:
    """The id is the credential, and the host is only whichever name the caller knows the cluster by.

    The cache looks the id up among this instance's tenant's files, whichever tenant the URL names.
    """
    match = _URL_PATH.fullmatch(urlsplit(url).path)
    return match[1] if match else None


def read(file_id: str) -> tuple[bytes | memoryview, str | None] | None:
    """The bytes and their type, or None if there is no such file."""
    try:
        description = _get(file_id, _DESCRIPTION)
        data = _get(file_id, _DATA)
    except MissingObjectError:
        return None
    described = json.loads(bytes(description))
    found = described.get("format", _FORMAT)
    if found > _FORMAT:
        raise ValueError(f"this file has format {found}, and this flamepy reads up to {_FORMAT}; upgrade it")
    return data, described.get("content_type")


def write(path: str, name: str, content_type: str | None, origin: str) -> str:
    """Returns the new file's URL."""
    file_id = f"{int(time.time() // 86400)}-{os.urandom(16).hex()}"
    size = os.path.getsize(path)
    description = {"format": _FORMAT, "filename": name, "content_type": content_type, "size": size}
    endpoint = transport.default_endpoint()
    transport.put_file(endpoint, _key(file_id, _DATA), path)
    transport.put(endpoint, _key(file_id, _DESCRIPTION), [json.dumps(description).encode()])
    return f"{origin}/files/{file_id}/{quote(name, safe='')}"


def plain_name(name: str) -> str:
    """The last part of a name, made safe for a directory and for a URL."""
    last = "".join(filter(str.isprintable, re.split(r"[/\\]", name)[-1]))
    # The end has the extension.
    last = last.encode()[-255:].decode(errors="ignore")
    return last if last.strip(".") else "file"


def _get(file_id: str, part: str) -> bytes | memoryview:
    base = transport.get(transport.default_endpoint(), _key(file_id, part), 0)[0]
    return base.data


def _key(file_id: str, part: str) -> str:
    return f"flame-files.{file_id.partition('-')[0]}/{file_id}/{part}"
