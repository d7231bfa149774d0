"""Finds the trustee's node among the connected nodes, and sends it the request."""

from collections.abc import Generator

from flwr.app import Message
from flwr.serverapp import Grid

from bfi_flower.flower import wire
from bfi_flower.flower.courier import Courier, read
from bfi_flower.payload.reasons import Answer

Roles = dict[int, bool]  # by node id, whether it says that it is the trustee


def ask_trustee(
    grid: Grid, request: bytes, roles: Roles, wait: float, timeout: float
) -> Generator[Answer, None, None]:
    """Yield the answer of each node that claims to be the trustee.

    Any node can claim that, so the caller stops at the first answer whose signature is valid. A
    node known to be a site gets no message, and an unknown node is first asked for its role.
    """
    courier, answered = Courier(wait, timeout), False

    def compose() -> list[Message]:
        messages = []
        for node in courier.due(grid):
            if node not in roles:
                messages.append(wire.roll_call(node, courier.ttl))
            elif roles[node]:
                messages.append(wire.trustee_request(node, request, courier.ttl))
        return messages

    def heard() -> bool:
        return answered

    for node, reply in courier.replies(grid, compose, heard=heard):
        content = read(reply)
        if content is None or content.site is not None:
            roles[node] = False
        elif node not in roles:
            roles[node] = True
            courier.ask_again(node)
        else:
            answered = True
            yield content.answer
