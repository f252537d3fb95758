"""Servers on the loopback address, for the benchmarks and the tests.

The web server and moto's S3 count what they send, and fail when told to.
"""

import logging
import os
import socket
import struct
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from werkzeug import Response
from werkzeug.serving import make_server
from werkzeug.utils import send_file
from werkzeug.wsgi import get_path_info

KEY, SECRET = "MADEUPKEY", "made/up+secret"
_REGION = "eu-west-1"  # in us-east-1, moto refuses the way that s3fs makes a bucket
_STALL_SECONDS = 0.5

_App = Callable[[dict[str, Any], Any], Iterable[bytes]]


class Request(NamedTuple):
    method: str
    path: str
    query: str


class Server:
    """`fault` answers a request with None, a status, a whole response, "reset", "cut" or "stall"."""

    def __init__(self, app: _App) -> None:
        self.app, self.url = app, ""
        self.fault: Callable[[Request], Any] = lambda _: None
        self.requests: list[Request] = []
        self.sent: Counter[str] = Counter()  # bytes, by path

    def __call__(self, environ: dict[str, Any], start: Any) -> Iterator[bytes]:
        request = Request(environ["REQUEST_METHOD"], environ["PATH_INFO"], environ["QUERY_STRING"])
        self.requests.append(request)
        fault = self.fault(request)
        if fault == "stall":
            time.sleep(_STALL_SECONDS)
        if fault in ("reset", "stall"):
            _hang_up(environ)
        answer = Response(status=fault) if fault and isinstance(fault, int) else fault
        response = Response.from_app(answer if callable(answer) else self.app, environ, buffered=True)
        body = b"".join(response(environ, start))
        if fault == "cut":
            yield body[: len(body) // 2]
            _hang_up(environ)
        self.sent[request.path] += len(body)
        yield body


def _hang_up(environ: dict[str, Any]) -> None:
    connection = environ["werkzeug.socket"]
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.shutdown(socket.SHUT_RDWR)
    raise ConnectionResetError


@contextmanager
def serving(app: _App) -> Iterator[Server]:
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    server = Server(app)
    with (
        make_server("127.0.0.1", 0, server, threaded=True) as listener,
        patch.dict(os.environ, no_proxy="127.0.0.1"),
    ):
        server.url = f"http://127.0.0.1:{listener.server_address[1]}"
        threading.Thread(target=listener.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            listener.shutdown()


def files_in(folder: Path, ranges: bool = True) -> _App:
    """A folder is served as a page of links."""

    def app(environ: dict[str, Any], start: Any) -> Iterable[bytes]:
        path, response = folder / get_path_info(environ).lstrip("/"), Response(status=404)
        if path.is_dir():
            names = ["../", *(entry.name + "/" * entry.is_dir() for entry in path.iterdir())]
            response = Response("".join(f'<a href="{name}">' for name in names), mimetype="text/html")
        elif path.is_file():
            response = send_file(path, environ, "application/octet-stream", conditional=ranges)
        return response(environ, start)

    return app


@contextmanager
def s3(bucket: str) -> Iterator[tuple[Server, Any]]:
    """With an empty bucket, and a client of it. Meanwhile the environment leads to no other S3 or keys."""
    import fsspec
    import s3fs
    from moto.server import create_backend_app

    with serving(create_backend_app("s3")) as server:
        settings = {
            "AWS_ENDPOINT_URL": server.url,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": _REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
            **dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"], os.devnull),
            "FSSPEC_CONFIG_DIR": os.devnull,
        }
        others = {name: v for name, v in os.environ.items() if not name.startswith(("AWS_", "FSSPEC_"))}
        with (
            patch.dict(os.environ, others | settings, clear=True),
            patch.dict(fsspec.config.conf, clear=True),
        ):
            files = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
            files.mkdir(bucket, region_name=_REGION)
            try:
                yield server, files
            finally:
                server.fault = lambda _: None
                files.rm(bucket, recursive=True)


@contextmanager
def cluster(scratches: list[Path]) -> Iterator[tuple[str, list[subprocess.Popen[bytes]]]]:
    """A Dask scheduler's address, and a worker for each folder, which is all the disk that it is told of."""
    from distributed import Client, LocalCluster

    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with ExitStack() as stack:
        dask = LocalCluster(n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", **quiet)
        address, workers = stack.enter_context(dask).scheduler_address, []
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        for scratch in scratches:
            scratch.mkdir()
            settings = os.environ | {"TMPDIR": str(scratch)}
            worker = subprocess.Popen(command, cwd=scratch, env=settings, stderr=subprocess.DEVNULL)
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        with Client(dask, set_as_default=False) as client:
            client.wait_for_workers(len(workers), timeout=120)
        yield address, workers
