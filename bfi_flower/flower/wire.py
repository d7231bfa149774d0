"""The messages of a round. docs/reference/flower.md lists their fields."""

from collections.abc import Collection
from typing import Any, NamedTuple

from flwr.app import DEFAULT_TTL, ConfigRecord, Message, RecordDict

from bfi_flower.flower.private.messages import new_message
from bfi_flower.limits import MAX_SITE_NAME_BYTES
from bfi_flower.payload.reasons import Answer
from bfi_flower.study.rounds import Round

ACTION = "bfi"
MESSAGE_TYPE = f"train.{ACTION}"
PRESENT = "present"  # in the place of a reason code, from a party of which nothing was asked
_RECORD = "bfi"


def request(
    node_id: int,
    digest: str,
    answered: Collection[str] = (),
    ttl: float = DEFAULT_TTL,
    follow_up: Round | None = None,
) -> Message:
    """Asks for a payload, but not of the sites whose payload the coordinator holds already."""
    fields: dict[str, Any] = {"digest": digest}
    if answered:
        fields["answered"] = sorted(answered)
    if follow_up:
        fields["round"] = follow_up.to_bytes()
    return new_message(_content(fields), node_id, MESSAGE_TYPE, ttl)


def roll_call(node_id: int, ttl: float) -> Message:
    """Asks only whether the node is a site or the trustee."""
    return new_message(_content({"roll-call": True}), node_id, MESSAGE_TYPE, ttl)


def trustee_request(node_id: int, signed: bytes, ttl: float) -> Message:
    return new_message(_content({"open": signed}), node_id, MESSAGE_TYPE, ttl)


def requested_digest(message: Message) -> str:
    return str(_fields(message).get("digest", ""))


def requested_round(message: Message) -> Round | None:
    content = _fields(message).get("round")
    return Round.parse(content) if isinstance(content, bytes) else None


def asks_site(message: Message, site: str) -> bool:
    answered = _fields(message).get("answered")
    excused = isinstance(answered, list) and site in answered
    return not (excused or asks_trustee(message))


def asks_trustee(message: Message) -> bool:
    return not _fields(message).keys().isdisjoint(["roll-call", "open"])


def requested_opening(message: Message) -> bytes | None:
    signed = _fields(message).get("open")
    return signed if isinstance(signed, bytes) else None


class Reply(NamedTuple):
    """What a node says of itself. Only a signature inside a payload or an opening proves it."""

    site: str | None  # None from the trustee
    answer: Answer


def reply(to: Message, site: str | None, answer: Answer) -> Message:
    sender = {"trustee": True} if site is None else {"site": site}
    key = "payload" if isinstance(answer, bytes) else "reason"
    return Message(_content({**sender, key: answer}), reply_to=to)


def also_from_trustee(message: Message) -> Message:
    """Marks a site's reply, where its node is the trustee's too."""
    message.content.config_records[_RECORD]["trustee"] = True
    return message


def claims_trustee(message: Message) -> bool:
    return _fields(message).get("trustee") is True


def read_reply(message: Message) -> Reply | None:
    """None for an error, and for anything that is not ours."""
    fields = _fields(message)
    site, answer = fields.get("site"), fields.get("payload", fields.get("reason"))
    if not isinstance(answer, bytes | str):
        return None
    if isinstance(site, str) and len(site) <= MAX_SITE_NAME_BYTES:
        return Reply(site, answer)
    return Reply(None, answer) if claims_trustee(message) else None


def _content(fields: dict[str, Any]) -> RecordDict:
    return RecordDict({_RECORD: ConfigRecord(fields)})


def _fields(message: Message) -> dict[str, object]:
    record = message.content.get(_RECORD) if message.has_content() else None
    return dict(record) if isinstance(record, ConfigRecord) else {}
