"""Makes Flower's HTTP clients take the route that this package chose."""

import os
from typing import Any

from bfi_flower.flower.route import Route


def connect(kind: Any, route: Route, *interceptors: object) -> Any:
    """Return a client of this class.

    Flower lets httpx read the proxy settings. That sends loopback through the proxy, and fails on
    settings that are of no concern here. So they are hidden from it, and its connection replaced.
    """
    connection, before = route.client(), os.environ.get("no_proxy")
    os.environ["no_proxy"] = "*"
    try:
        client = kind(f"https://{route.address}", interceptors=interceptors, verify=False)
    finally:
        del os.environ["no_proxy"]
        os.environ.update({} if before is None else {"no_proxy": before})
    client._client.close()
    client._client = connection
    return client
