"""Uploads one reply to a SuperLink, and goes on where it was after an interruption.

A reply is announced first, and its objects follow. From the announcement on, the ServerApp waits
up to three minutes for those objects and for nothing else. So a broken upload must be finished.
"""

from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common.serde import message_to_proto
from flwr.proto.fleet_pb2 import PushMessagesRequest
from flwr.proto.message_pb2 import PushObjectRequest
from flwr.proto.node_pb2 import Node
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects, get_object_tree
from flwr.supernode.fleet_http_client import FleetHttpClient

from bfi_flower.flower.private.messages import set_message_id


class Upload:
    def __init__(self, client: FleetHttpClient, node: Node, reply: Message) -> None:
        set_message_id(reply, reply.object_id)
        self._client, self._node, self._reply = client, node, reply
        self._objects = get_all_nested_objects(reply)  # those still to go; the reply's own is last
        self._session: str | None = None
        self._under_way = False  # whether the latest object went out without an answer

    def resume(self) -> bool:
        """Send what is left, and return whether the SuperLink took it. Raises httpx's errors."""
        if self._session is None:
            self._session = self._announce()
        taken = False
        for object_id in list(self._objects):
            request = PushObjectRequest(
                node=self._node,
                run_id=self._reply.metadata.run_id,
                session_id=self._session,
                object_id=object_id,
                object_content=self._objects[object_id].deflate(),
            )
            is_repeat, self._under_way = self._under_way, True
            # The SuperLink turns down an object that it has, as when only its answer was lost.
            taken = self._client.PushObject(request).stored or is_repeat
            self._under_way = False
            del self._objects[object_id]
        return taken

    def _announce(self) -> str:
        """Return the session under which the objects are to follow."""
        reply = self._reply
        outline = remove_content_from_message(reply) if reply.has_content() else reply
        accepted = self._client.PushMessages(
            PushMessagesRequest(
                node=self._node,
                messages_list=[message_to_proto(outline)],
                message_object_trees=[get_object_tree(reply)],
            )
        )
        if wanted := set(accepted.objects_to_push):
            self._objects = {key: each for key, each in self._objects.items() if key in wanted}
            return accepted.session_id
        # It may have had an announcement whose answer was lost. For an object that names no
        # session, the SuperLink looks for the session that waits for it.
        return ""
