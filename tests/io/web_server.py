"""A folder served on loopback, with the habits and faults of real servers."""

import re
from base64 import b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import unquote


@contextmanager
def served(folder, ranges=True, query=None, failures=0, **habits):
    """The server, with its `url` and `bytes_sent`. It wants `query`, and first fails so often.

    `/download?id=NAME` gives a file too, and `/moved/NAME` redirects to `moved_to`. Each habit is
    an attribute of the server, which a test may change as it goes.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name, _, asked = self.path.partition("?")
            file = folder / unquote(asked.removeprefix("id=") if name == "/download" else name[1:])
            login = self.headers.get("Authorization")
            server.logins.add(login)
            server.failures -= 1
            if server.failures >= 0:
                return self.answer(server.failure, server.failure_headers)
            if server.login and login != f"Basic {b64encode(server.login.encode()).decode()}":
                return self.answer(401, {})
            if name.startswith("/moved/"):
                return self.answer(302, {"Location": server.moved_to + name.removeprefix("/moved")})
            if query not in (None, asked) or not file.is_file():
                return self.answer(403, {})
            data, headers = file.read_bytes(), {"ETag": server.etag or file.stat().st_mtime_ns}
            span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            if not (span and server.ranges):
                return self.answer(200, headers, data)
            first = int(span[1])
            last = min(int(span[2]), len(data) - 1, first + server.most_range_bytes - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(data)}"
            return self.answer(206, headers, data[first : last + 1])

        def answer(self, status, headers, data=b""):
            self.send_response(status)
            length = {"Content-Length": len(data)} if server.tells_length else {}
            for name, value in (headers | length).items():
                self.send_header(name, str(value))
            self.end_headers()
            if self.command == "GET":
                server.bytes_sent += len(data)
                self.wfile.write(data)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = server.moved_to = f"http://127.0.0.1:{server.server_port}"
        server.ranges, server.most_range_bytes, server.tells_length = ranges, 2**40, True
        server.failures, server.failure, server.failure_headers = failures, 503, {}
        server.login = server.etag = None
        server.bytes_sent, server.logins = 0, set()
        vars(server).update(habits)
        server.handle_error = lambda *_: None  # a client may hang up
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
