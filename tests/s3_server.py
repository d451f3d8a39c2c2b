"""An S3 server on loopback, for tests."""

import logging
import threading
from contextlib import contextmanager

import pytest


@contextmanager
def s3_server(bucket="survey"):
    """Serve one empty bucket, and give the `storage_options` that reach it."""
    moto = pytest.importorskip("moto.server")
    serving = pytest.importorskip("werkzeug.serving")
    s3fs = pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    # moto's own server would search all its services anew for each request.
    server = serving.make_server("127.0.0.1", 0, moto.create_backend_app("s3"), threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        # With keys, a region and an endpoint all given, the client looks nowhere else.
        options = {
            "key": "dummy",
            "secret": "dummy",
            "endpoint_url": f"http://127.0.0.1:{server.server_port}",
            "client_kwargs": {"region_name": "us-east-1"},
        }
        system = s3fs.S3FileSystem(**options)
        system.call_s3("create_bucket", Bucket=bucket)
        try:
            yield options
        finally:
            # moto keeps its buckets in the process, where the next server would find them.
            system.invalidate_cache()
            for name in system.find(bucket):
                system.rm_file(name)
    finally:
        server.shutdown()
