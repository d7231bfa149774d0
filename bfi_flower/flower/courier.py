"""Collects one reply from each node, even though nodes connect, leave and restart."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator

from flwr.app import Message
from flwr.serverapp import Grid

from bfi_flower.flower import wire

log = logging.getLogger("bfi_flower.strategy")
NO_BFI_ANSWER = "A node gave no BFI answer"
_POLL_SECONDS = 0.5
_PAUSE_SECONDS = (3, 60)  # the least and the most before a node that refused is asked again
_LOST = (3, 4, 5)  # Flower's codes for a message, a reply and a node that are unavailable
_NODE_LOST = 5
_LATE_TRIES = 2  # once `wait` is over, the most requests in a row that a node may leave unanswered
_TTL_MARGIN_SECONDS = 60
_LONGEST_TTL_SECONDS = 365 * 24 * 3600


class Courier:
    """Sends a request to each node, and sends it again if it may have been lost.

    Asking again is safe, because a site's or trustee's ledger gives the same bytes the second time.

    wait: The seconds to wait for a party that is not connected, or not ready.
    timeout: The seconds after which no reply is waited for.
    """

    def __init__(self, wait: float, timeout: float) -> None:
        self._wait, self._timeout, self._began = wait, timeout, time.monotonic()
        self._connected: dict[int, str] = {}  # with the time at which each node signed on
        self._asked: dict[int, str] = {}  # with that time, as it was when the node was asked
        self._replied: set[int] = set()
        self._tries: Counter[int] = Counter()  # those before `wait` is over count as one
        self._pending: dict[str, int] = {}  # the node, by the id of the message to it
        self._outdated: set[str] = set()
        self._later: dict[int, float] = {}  # the elapsed seconds at which to ask each node again

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def ttl(self) -> float:
        """The seconds for which a message that is sent now must stay valid."""
        left = min(max(self._timeout - self._elapsed, 0), _LONGEST_TTL_SECONDS)
        return left + _TTL_MARGIN_SECONDS

    def due(self, grid: Grid) -> list[int]:
        """The nodes to ask now: the new ones, and those that restarted before they replied."""
        for node in [node for node, when in self._later.items() if when <= self._elapsed]:
            del self._later[node]
            self.ask_again(node)
        self._connected = _sessions(grid)
        self._asked = {
            node: since for node, since in self._asked.items() if self._connected.get(node) == since
        }
        due = [n for n in self._connected if n not in self._asked and n not in self._replied]
        if self._elapsed < self._wait:
            self._tries -= Counter(due)
        due = [node for node in due if self._tries[node] < _LATE_TRIES]
        self._tries.update(due)
        self._asked |= {node: self._connected[node] for node in due}
        return due

    def ask_again(self, node: int) -> None:
        """Make the node due for a new request, and ignore any further reply to its earlier ones."""
        self._replied.discard(node)
        self._asked.pop(node, None)
        self._outdated.update(key for key, asked in self._pending.items() if asked == node)

    def ask_later(self, node: int) -> None:
        """Ask again after a pause that grows as time passes, and for the last time at `wait`."""
        if (now := self._elapsed) < self._wait:
            least, most = _PAUSE_SECONDS
            self._later[node] = min(now + min(max(now / 5, least), most), self._wait)

    def replies(
        self,
        grid: Grid,
        compose: Callable[[], list[Message]],
        *,
        heard: Callable[[], bool],
        proven: Callable[[], bool] = lambda: False,
    ) -> Iterator[tuple[int, Message]]:
        """Send the messages that `compose` returns, again and again, and yield each node's reply.

        It stops at once when `proven()` says that every wanted answer has a valid signature.
        `heard()` says only that such answers have come, which any node could have sent. So it stops
        the wait only when no connected node still owes a reply.
        """
        while not proven():
            if messages := compose():
                for message_id, message in zip(
                    grid.push_messages(messages), messages, strict=False
                ):
                    if message_id:
                        self._pending[message_id] = message.metadata.dst_node_id
            awaited = len(self._pending)
            yield from self._pull(grid)
            if self._elapsed >= self._timeout:
                return
            # After a reply or a loss the nodes are looked at again before the wait can end. Flower
            # may have spent minutes on an unfinished upload, and its node be back by now.
            if len(self._pending) == awaited:
                owing = self._asked.keys() & self._pending.values()
                is_over = self._elapsed >= self._wait and not self._later
                if not owing and (heard() or is_over):
                    return
                time.sleep(_POLL_SECONDS)

    def _pull(self, grid: Grid) -> Iterator[tuple[int, Message]]:
        for reply in grid.pull_messages(list(self._pending)) if self._pending else ():
            about = reply.metadata
            node = self._pending.pop(about.reply_to_message_id, about.src_node_id)
            if about.reply_to_message_id in self._outdated:
                continue
            if reply.has_error() and reply.error.code in _LOST:
                may_answer = self._elapsed < self._wait or reply.error.code != _NODE_LOST
                if may_answer and node not in self._pending.values():
                    self._asked.pop(node, None)
            elif node not in self._replied:
                self._replied.add(node)
                del self._tries[node]
                yield node, reply
        self._pending = {key: n for key, n in self._pending.items() if n not in self._replied}


def read(reply: Message) -> wire.Reply | None:
    """Return a reply's content, or None if it is no BFI answer.

    The text of a Flower error is never logged, since it could hold anything.
    """
    content = wire.read_reply(reply)
    if content is None or content.site == "":
        code = reply.error.code if reply.has_error() else "none"
        log.warning("%s (Flower error code: %s).", NO_BFI_ANSWER, code)
        return None
    return content


def _sessions(grid: Grid) -> dict[int, str]:
    """Return when each connected node signed on. A restart changes that time, but not the id."""
    if not hasattr(grid, "get_nodes"):
        return dict.fromkeys(grid.get_node_ids(), "")
    return {node.node_id: node.last_activated_at for node in grid.get_nodes()}
