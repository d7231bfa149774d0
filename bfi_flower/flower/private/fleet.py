"""The fleet routes of a SuperLink, as a node uses them. Faults come as httpx's errors."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Message
from flwr.common.serde import message_from_proto
from flwr.proto import fleet_pb2 as fleet
from flwr.proto.fab_pb2 import GetFabRequest
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.proto.node_pb2 import Node
from flwr.proto.run_pb2 import GetRunRequest
from flwr.supercore.inflatable import inflatable_protobuf_utils as transfer
from flwr.supercore.inflatable.inflatable_utils import pull_and_inflate_object_from_tree
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

from bfi_flower.flower.private.connection import connect
from bfi_flower.flower.private.messages import set_message_id
from bfi_flower.flower.private.upload import Upload
from bfi_flower.flower.route import Route

# The shortest that Flower allows. A SuperLink gives a node up after two such intervals of silence.
_HEARTBEAT_SECONDS = 10


class Fleet:
    def __init__(self, route: Route, key: ec.EllipticCurvePrivateKey) -> None:
        signer = NodeAuthHttpInterceptor(key, key.public_key())
        self._client: FleetHttpClient = connect(FleetHttpClient, route, signer)
        self._public_key = public_key_to_bytes(key.public_key())
        self._node = Node()

    def close(self) -> None:
        self._client.close()

    @contextmanager
    def as_guest(self) -> Iterator[None]:
        """Register this node while the block runs. Only a SuperLink without node keys allows it."""
        request = fleet.RegisterNodeFleetRequest(public_key=self._public_key)
        node_id = self._client.RegisterNode(request).node_id
        try:
            yield
        finally:
            with suppress(httpx.HTTPError):
                self._client.UnregisterNode(fleet.UnregisterNodeFleetRequest(node_id=node_id))

    @contextmanager
    def online(self) -> Iterator[int]:
        """Sign on, and yield the node's id. This is refused while the node counts as online."""
        request = fleet.ActivateNodeRequest(
            public_key=self._public_key, heartbeat_interval=_HEARTBEAT_SECONDS
        )
        self._node = Node(node_id=self._client.ActivateNode(request).node_id)
        stop = threading.Event()
        heart = threading.Thread(target=self._beat, args=[stop], daemon=True)
        heart.start()
        try:
            yield self._node.node_id
        finally:
            stop.set()
            heart.join()
            self.sign_off(self._node.node_id)

    def sign_off(self, node_id: int) -> None:
        with suppress(httpx.HTTPError):
            self._client.DeactivateNode(fleet.DeactivateNodeRequest(node_id=node_id))

    def _beat(self, stop: threading.Event) -> None:
        request = SendNodeHeartbeatRequest(node=self._node, heartbeat_interval=_HEARTBEAT_SECONDS)
        while not stop.wait(_HEARTBEAT_SECONDS / 2):
            with suppress(httpx.HTTPError):  # the main thread meets the same fault, and reports it
                self._client.SendNodeHeartbeat(request)

    def receive(self) -> tuple[Message, bytes] | None:
        """The next message if there is one, with the FAB of its run."""
        client, node = self._client, self._node
        waiting = client.PullMessages(fleet.PullMessagesRequest(node=node))
        if not waiting.messages_list:
            return None
        run_id = message_from_proto(waiting.messages_list[0]).metadata.run_id
        run = client.GetRun(GetRunRequest(node=node, run_id=run_id)).run
        fab = client.GetFab(GetFabRequest(node=node, hash_str=run.fab_hash, run_id=run_id)).fab
        tree = waiting.message_object_trees[0]
        message = pull_and_inflate_object_from_tree(
            tree,
            transfer.make_pull_object_fn_protobuf(client.PullObject, node, run_id),
            transfer.make_confirm_message_received_fn_protobuf(
                client.ConfirmMessageReceived, node, run_id
            ),
            return_type=Message,
        )
        set_message_id(message, tree.object_id)
        return message, fab.content

    def upload(self, reply: Message) -> Upload:
        return Upload(self._client, self._node, reply)
