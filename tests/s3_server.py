"""An S3 server on loopback, for tests."""

import logging
from contextlib import contextmanager

import pytest


@contextmanager
def s3_server(bucket="survey"):
    """Serve one empty bucket, and give the `storage_options` that reach it."""
    server_module = pytest.importorskip("moto.server")
    s3fs = pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = server_module.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        # With keys, a region and an endpoint all given, the client looks nowhere else.
        options = {
            "key": "dummy",
            "secret": "dummy",
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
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
        server.stop()
