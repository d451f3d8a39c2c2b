"""A web server on loopback that gives no listings, for tests."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def http_server(folder, absent=404):
    """Serve a folder's files, answer `absent` to all else, and give the URL."""

    class FilesOnly(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(absent)

        def send_error(self, code, *details):
            super().send_error(absent)

        def log_message(self, *details):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 64  # zarr asks for many files at once

    with Server(("127.0.0.1", 0), partial(FilesOnly, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
