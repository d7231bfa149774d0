"""Every use of Flower's private API. pyproject.toml bounds flwr to what this is tested against."""

import hashlib
import logging
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import httpx
from flwr.app import DEFAULT_TTL, Context, Message, Metadata, RecordDict

from bfi_flower.errors import BFIError, StudyError
from bfi_flower.files import read_bytes

log = logging.getLogger("bfi_flower.site")
NOT_OUR_APP = 7  # Flower's ErrorCode.INVALID_FAB


def new_message(content: RecordDict, node_id: int, message_type: str) -> Message:
    """A message, also outside a Flower run, where the public constructor lacks a run's identity."""
    try:
        return Message(content, dst_node_id=node_id, message_type=message_type)
    except RuntimeError:
        metadata = Metadata(0, "", 1, node_id, "", "", time.time(), DEFAULT_TTL, message_type)
        return Message(content=content, metadata=metadata)  # type: ignore[call-overload]


def set_message_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id


def build_fab(pyproject: str) -> bytes:
    from flwr.cli.build import build_fab_from_files

    return build_fab_from_files({"pyproject.toml": pyproject.encode()})[0]


def work_for_supernode(
    address: str, handle: Callable[[Message, Context, bytes], Message], alive: Callable[[], bool]
) -> None:
    """Take the place of `flower-superexec`: give each message, and its FAB's bytes, to `handle`.

    AgentApp tasks are taken too, since a node would otherwise wait for their reply for ever.
    """
    from flwr.proto.runtime_pb2 import AcquireTaskRequest
    from flwr.supercore.constant import TaskType
    from flwr.supercore.heartbeat import HeartbeatSender, make_task_heartbeat_fn_http
    from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor
    from flwr.supercore.runtime import RuntimeHttpClient
    from flwr.supernode.runtime.run_clientapp import pull_task_input, push_message, push_task_output

    def work(token: str) -> None:
        interceptors = [RuntimeTokenHttpInterceptor(token)]
        with closing(
            RuntimeHttpClient.from_server_address(address, True, None, interceptors)
        ) as client:
            heartbeat = HeartbeatSender(make_task_heartbeat_fn_http(client))
            heartbeat.start()
            try:
                message, context, _, fab = pull_task_input(client)
                push_message(client, handle(message, context, fab.content), context)
            finally:
                heartbeat.stop()
            push_task_output(client, context, "completed", "")

    request = AcquireTaskRequest(supported_task_types=[TaskType.CLIENT_APP, TaskType.AGENT_APP])
    with closing(RuntimeHttpClient.from_server_address(address, True, None, [])) as node:
        while alive():
            try:
                if token := node.AcquireTask(request).token:
                    work(token)
            except httpx.ConnectError:
                pass  # the node is starting, or has stopped
            except Exception:
                log.exception("A task from the SuperLink could not be handled.")
            time.sleep(0.3)


class SuperLink:
    """The control routes of a SuperLink."""

    def __init__(self, address: str, root_certificates: Path | None) -> None:
        from flwr.supercore.control import ControlHttpClient

        self.address = address
        certificates = read_bytes(root_certificates) if root_certificates else None
        try:
            self._client = ControlHttpClient.from_server_address(address, False, certificates, [])
        except (ssl.SSLError, ValueError):
            raise StudyError(
                f"{root_certificates} holds no PEM certificate. Give the CA's."
            ) from None

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            cause = str(error).partition("\n")[0]
            raise BFIError(
                f"The SuperLink at {self.address} did not serve the request ({cause}). Check that "
                "it runs, that this is its own host:port and not the hospitals' proxy, and "
                "--root-certificates."
            ) from None

    @contextmanager
    def running(self, fab: bytes, config: Mapping[str, str | float]) -> Iterator[int]:
        """Start a run, and stop it if the coordinator gives up."""
        from flwr.common.serde import user_config_to_proto
        from flwr.proto.control_pb2 import StartRunRequest, StopRunRequest
        from flwr.proto.fab_pb2 import Fab

        request = StartRunRequest(
            fab=Fab(hash_str=hashlib.sha256(fab).hexdigest(), content=fab),
            override_config=user_config_to_proto(dict(config)),
        )
        with closing(self._client):
            with self._talking():
                run_id = self._client.StartRun(request).run_id
            try:
                yield run_id
            except BaseException:
                with suppress(httpx.HTTPError):
                    self._client.StopRun(StopRunRequest(run_id=run_id))
                raise

    def log_lines(self, run_id: int) -> Iterator[str]:
        """The ServerApp's log, as it is written and until the run ends."""
        from flwr.proto.control_pb2 import StreamLogsRequest

        rest = ""
        with self._talking():
            for response in self._client.StreamLogs(StreamLogsRequest(run_id=run_id)):
                *lines, rest = (rest + response.log_output).split("\n")
                yield from lines
        yield rest

    def failure(self, run_id: int) -> str | None:
        """Why the run failed, if it did. `flwr run` exits 0 either way."""
        from flwr.proto.control_pb2 import ListRunsRequest

        with self._talking():
            status = self._client.ListRuns(ListRunsRequest(run_id=run_id)).run_dict[run_id].status
        return None if status.sub_status == "completed" else status.details or status.sub_status
