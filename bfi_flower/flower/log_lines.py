"""Writes and reads the log lines by which the ServerApp tells `run` about the trustee.

They say which node is the trustee, and what it answered. payload_files.py has the sites' lines.
"""

import binascii
import re
from contextlib import suppress

from bfi_flower.coordinator.payload_files import decoded, encoded
from bfi_flower.flower.trustee_call import Roles
from bfi_flower.payload.reasons import Answer

_ROLE = re.compile(r"bfi-flower node 1 ([0-9]{1,20}) (site|trustee) end")
_ANSWER = re.compile(r"bfi-flower trustee 1 (opening|refusal) ([A-Za-z0-9+/=]*) end")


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
