"""Squares JSON integers: `service` and `client APP N` with flamepy, and `web PORT` without."""

import http.server
import sys


def square(payload):
    return str(int(payload) ** 2).encode()


def service():
    import flamepy

    class Square(flamepy.FlameService):
        def on_task_invoke(self, context):
            return square(context.input)

    flamepy.run(Square())


def client(application, count):
    import flamepy

    with flamepy.create_session(application) as session:
        for future in [session.run(str(number).encode()) for number in range(int(count))]:
            print(int(future.result()))


def web(port):
    class Square(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = square(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    http.server.HTTPServer(("127.0.0.1", int(port)), Square).serve_forever()


if __name__ == "__main__":
    {"service": service, "client": client, "web": web}[sys.argv[1]](*sys.argv[2:])
