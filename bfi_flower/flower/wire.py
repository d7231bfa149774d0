"""The one request and the one reply. The request holds the study's digest, and nothing else."""

from flwr.app import ConfigRecord, Message, RecordDict

from bfi_flower.coordinator.payload_files import Answer
from bfi_flower.flower.private import new_message
from bfi_flower.limits import MAX_SITE_NAME_BYTES

ACTION = "bfi"
MESSAGE_TYPE = f"train.{ACTION}"
_RECORD = "bfi"


def request(node_id: int, digest: str) -> Message:
    return new_message(
        RecordDict({_RECORD: ConfigRecord({"digest": digest})}), node_id, MESSAGE_TYPE
    )


def requested_digest(message: Message) -> str:
    return str(_fields(message).get("digest", ""))


def reply(to: Message, site: str, answer: Answer) -> Message:
    key = "payload" if isinstance(answer, bytes) else "reason"
    return Message(RecordDict({_RECORD: ConfigRecord({"site": site, key: answer})}), reply_to=to)


def read_reply(message: Message) -> tuple[str, Answer] | None:
    """The site's name and answer, or None for an error and for anything that is not ours."""
    fields = _fields(message)
    site, answer = fields.get("site"), fields.get("payload", fields.get("reason"))
    if isinstance(site, str) and len(site) <= MAX_SITE_NAME_BYTES:
        return (site, answer) if isinstance(answer, bytes | str) else None
    return None


def _fields(message: Message) -> dict[str, object]:
    record = message.content.get(_RECORD) if message.has_content() else None
    return dict(record) if isinstance(record, ConfigRecord) else {}
