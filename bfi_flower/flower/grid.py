"""A Grid whose nodes are calls in this process. It needs no Ray and no network."""

from collections.abc import Iterable
from itertools import count
from typing import Any

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from bfi_flower.flower.private.messages import new_message, set_message_id
from bfi_flower.progress import track


class LocalGrid(Grid):
    def __init__(self, apps: Iterable[ClientApp]) -> None:
        """One node for each app, numbered from 0."""
        self._apps = list(apps)
        self._queue: dict[str, Message] = {}
        self._ids = map(str, count(1))
        self._run: Any = None

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return new_message(content, dst_node_id, message_type)

    def get_node_ids(self) -> Iterable[int]:
        return range(len(self._apps))

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = dict(zip(self._ids, messages, strict=False))
        for message_id, message in pushed.items():
            set_message_id(message, message_id)
        self._queue |= pushed
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        for message_id in track([i for i in message_ids if i in self._queue], "Sites"):
            message = self._queue.pop(message_id)
            node = message.metadata.dst_node_id
            yield self._apps[node](message, Context(0, node, {}, RecordDict(), {}))

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return list(self.pull_messages(self.push_messages(messages)))
