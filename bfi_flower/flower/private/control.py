"""The control routes of a SuperLink: runs, their logs, and the enrolment of nodes."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.cli.build import build_fab_from_files
from flwr.common.serde import user_config_to_proto
from flwr.proto import control_pb2 as control
from flwr.proto.fab_pb2 import Fab
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.primitives.asymmetric import public_key_to_bytes

from bfi_flower.deploy.trust import failed_verification
from bfi_flower.errors import BFIError
from bfi_flower.flower.private.connection import connect
from bfi_flower.flower.route import Route, cause


def build_fab(pyproject: str) -> bytes:
    return build_fab_from_files({"pyproject.toml": pyproject.encode()})[0]


class SuperLink:
    def __init__(self, address: str, root_certificates: Path | None) -> None:
        self._route = Route(address, root_certificates)
        self._client: ControlHttpClient = connect(ControlHttpClient, self._route)

    def close(self) -> None:
        self._client.close()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (httpx.HTTPError, ValueError) as error:
            was_answered = isinstance(error, httpx.HTTPStatusError)  # as by the link's own nginx
            raise BFIError(
                (None if was_answered else self._route.obstacle(error))
                or f"The SuperLink at {self._route} did not serve the request ({cause(error)}). "
                "Check that it runs, and that this is its own host:port and not the hospitals' "
                "proxy."
            ) from None

    def is_up(self) -> bool:
        with self._talking():
            try:
                self._client.ListNodes(control.ListNodesRequest())
            except httpx.TransportError as error:
                if failed_verification(error):
                    raise
                return False
        return True

    def enrol(self, key: ec.EllipticCurvePublicKey) -> None:
        """Admit the node that holds this key, unless it is admitted already."""
        encoded = public_key_to_bytes(key)
        with self._talking():
            nodes = self._client.ListNodes(control.ListNodesRequest()).nodes_info
            if all(node.public_key != encoded for node in nodes):
                self._client.RegisterNode(control.RegisterNodeRequest(public_key=encoded))

    @contextmanager
    def running(self, fab: bytes, config: Mapping[str, str | float]) -> Iterator[int]:
        """Start a run. Leaving the block stops it, if it has not ended by itself."""
        request = control.StartRunRequest(
            fab=Fab(hash_str=hashlib.sha256(fab).hexdigest(), content=fab),
            override_config=user_config_to_proto(dict(config)),
        )
        with self._talking():
            run_id = self._client.StartRun(request).run_id
        try:
            yield run_id
        finally:
            with suppress(httpx.HTTPError):
                self._client.StopRun(control.StopRunRequest(run_id=run_id))

    def log_lines(self, run_id: int) -> Iterator[str]:
        """Yield the lines of the ServerApp's log as they are written, until the run ends.

        Flower's stream first reads and then checks whether the run has ended, so it can miss lines
        written in between. A second stream, opened after the end, fetches those.
        """
        rest, latest = "", 0.0
        with self._talking():
            for _ in range(2):
                request = control.StreamLogsRequest(run_id=run_id, after_timestamp=latest)
                for response in self._client.StreamLogs(request):
                    latest = max(latest, response.latest_timestamp)
                    *lines, rest = (rest + response.log_output).split("\n")
                    yield from lines
        yield rest

    def failure(self, run_id: int) -> str | None:
        """Return why the run failed, or None. `flwr run` exits with 0 in both cases."""
        with self._talking():
            runs = self._client.ListRuns(control.ListRunsRequest(run_id=run_id)).run_dict
        status = runs[run_id].status
        return None if status.sub_status == "completed" else status.details or status.sub_status
