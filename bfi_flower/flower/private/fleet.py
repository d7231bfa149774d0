"""The fleet routes of a SuperLink, as a node uses them. Faults come as httpx's errors."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto import fleet_pb2 as fleet
from flwr.proto.fab_pb2 import GetFabRequest
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.proto.node_pb2 import Node
from flwr.proto.run_pb2 import GetRunRequest
from flwr.supercore.inflatable import inflatable_protobuf_utils as transfer
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects, get_object_tree
from flwr.supercore.inflatable.inflatable_utils import (
    pull_and_inflate_object_from_tree,
    push_objects,
)
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

from bfi_flower.flower.private.messages import set_message_id

# The shortest that Flower allows. A SuperLink gives a node up after two such intervals of silence.
_HEARTBEAT_SECONDS = 10


class Fleet:
    def __init__(
        self, address: str, authority: bytes | None, key: ec.EllipticCurvePrivateKey
    ) -> None:
        signer = NodeAuthHttpInterceptor(key, key.public_key())
        self._client = FleetHttpClient.from_server_address(address, False, authority, [signer])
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

    def send(self, reply: Message) -> None:
        set_message_id(reply, reply.object_id)
        outline = remove_content_from_message(reply) if reply.has_content() else reply
        accepted = self._client.PushMessages(
            fleet.PushMessagesRequest(
                node=self._node,
                messages_list=[message_to_proto(outline)],
                message_object_trees=[get_object_tree(reply)],
            )
        )
        push = transfer.make_push_object_fn_protobuf(
            self._client.PushObject, self._node, reply.metadata.run_id, accepted.session_id
        )
        push_objects(
            get_all_nested_objects(reply), push, object_ids_to_push=set(accepted.objects_to_push)
        )
