"""Finds the trustee's node among the connected nodes, and sends it the request.

The ServerApp tells `run` by log lines which node is the trustee, and what it answered.
payload_files.py has the sites' lines.
"""

import binascii
import re
from collections.abc import Generator
from contextlib import suppress

from flwr.app import Message
from flwr.serverapp import Grid

from bfi_flower.coordinator.payload_files import decoded, encoded
from bfi_flower.flower import wire
from bfi_flower.flower.courier import Courier, read
from bfi_flower.payload.reasons import Answer

Roles = dict[int, bool]  # by node id, whether it says that it is the trustee
_ROLE = re.compile(r"bfi-flower node 1 ([0-9]{1,20}) (site|trustee) end")
_ANSWER = re.compile(r"bfi-flower trustee 1 (opening|refusal) ([A-Za-z0-9+/=]*) end")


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


def role_line(node: int, is_trustee: bool) -> str:
    return f"bfi-flower node 1 {node} {'trustee' if is_trustee else 'site'} end"


def roles_in(line: str) -> Roles:
    return {int(node): role == "trustee" for node, role in _ROLE.findall(line)}


def trustee_line(answer: Answer) -> str:
    kind = "opening" if isinstance(answer, bytes) else "refusal"
    return f"bfi-flower trustee 1 {kind} {encoded(answer)} end"


def trustee_answer_in(line: str) -> Answer | None:
    if found := _ANSWER.search(line):
        with suppress(binascii.Error):
            return decoded(found[2], is_text=found[1] == "refusal")
    return None
