"""A program that knows nothing of Flame. A task is a function's name, a space and its argument.

It serves one task on stdin (`task`), a task on each line (`lines`), or HTTP (`web PORT`).
"""

import json
import os
import signal
import sys
import time


def echo(argument):
    return argument


def pid(_):
    return b"%d" % os.getpid()


def fill(size):
    return b"x" * int(size)


def say(words):
    print(words.decode(), file=sys.stderr, flush=True)
    return b"said"


def chatter(size):
    return say(fill(size))


def crash(last_words):
    say(last_words)
    os.kill(os.getpid(), signal.SIGKILL)


def quit(last_words):
    say(last_words)
    os._exit(3)


def hang(path):
    """Never ends, nor does its child, and both ignore SIGTERM. Their pids go in the file."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if child := os.fork():
        with open(path + b".partial", "w") as file:
            print(os.getpid(), child, file=file)
        os.rename(path + b".partial", path)
    time.sleep(3600)


def wait(_):
    say(b"waiting")
    time.sleep(3600)


def environment(_):
    return json.dumps(dict(os.environ)).encode()


def read(path):
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError:
        return b"refused"


def connect(port):
    import socket

    with socket.socket() as connection:
        return b"refused" if connection.connect_ex(("127.0.0.1", int(port))) else b"connected"


def answer(task):
    name, _, argument = task.partition(b" ")
    return globals()[name.decode()](argument)


def serve(port):
    """`/requests` lists the requests so far. `/health` fails twice, and `/enter` fails for "refuse"."""
    from http.server import BaseHTTPRequestHandler, HTTPServer

    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append({"line": f"GET {self.path}"})
            self.reply(200 if len(requests) > 2 else 503, b"")

        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers = {name.lower(): value for name, value in self.headers.items()}
            requests.append({"line": f"POST {self.path}", "body": body[:100].decode("latin1"), **headers})
            if self.path in ("/enter", "/leave"):
                say(f"{self.path} was called".encode())
                self.reply(*((500, b"the model is missing") if body == b"refuse" else (204, b"")))
            elif body == b"requests":
                self.reply(200, json.dumps(requests).encode())
            elif body.startswith(b"status "):
                self.reply(int(body.split()[1]), b"the body")
            else:
                self.reply(200, answer(body))

        def reply(self, status, body):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    Handler.protocol_version = os.environ.get("PROTOCOL", "HTTP/1.1")
    HTTPServer(("127.0.0.1", port), Handler).serve_forever()


if sys.argv[1] == "web":
    serve(int(sys.argv[2]))
elif sys.argv[1] == "lines":
    for line in sys.stdin.buffer:
        sys.stdout.buffer.write(answer(line.removesuffix(b"\n")) + b"\n")
        sys.stdout.buffer.flush()
    say(b"stdin was closed")
else:
    sys.stdout.buffer.write(answer(sys.stdin.buffer.read()))
