"""Messages outside a Flower run, as the in-process Grid and the node need them."""

import time

from flwr.app import DEFAULT_TTL, Message, Metadata, RecordDict


def new_message(
    content: RecordDict, node_id: int, message_type: str, ttl: float = DEFAULT_TTL
) -> Message:
    """Make a message, even outside a Flower run, where the public constructor fails."""
    try:
        return Message(content, dst_node_id=node_id, message_type=message_type, ttl=ttl)
    except RuntimeError:
        metadata = Metadata(0, "", 1, node_id, "", "", time.time(), ttl, message_type)
        return Message(content=content, metadata=metadata)  # type: ignore[call-overload]


def set_message_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id
