"""What `link serve` makes of the files in a link's nodes/ folder."""

from types import SimpleNamespace

import pytest

from bfi_flower.deploy import node_keys
from bfi_flower.deploy.link_folder import LinkFolder
from bfi_flower.flower.link import _Enrolment


@pytest.mark.parametrize("content", [b"no key", b"\x81\x8d\x8f\x90\x9d"])
def test_a_bad_file_gives_one_warning_and_shuts_no_node_out(tmp_path, content):
    link = LinkFolder.create(tmp_path / "link", "127.0.0.1", 9092, 9093)
    key, enrolled, said = node_keys.generate().public_key(), [], []
    (link.nodes / "bad.pub").write_bytes(content)
    link.admit("north", key)
    enrolment = _Enrolment(link, SimpleNamespace(enrol=enrolled.append), said.append)

    enrolment.update()
    enrolment.update()
    assert enrolled == [key]
    assert said[0].startswith("Warning:") and "bad.pub" in said[0]
    assert said[1:] == ["Enrolled north."]

    link.admit("bad", node_keys.generate().public_key())
    enrolment.update()
    assert said[2:] == ["Enrolled bad."]
