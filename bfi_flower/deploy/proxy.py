"""Finds the proxy, if any, through which this machine reaches an address.

The settings are those that curl and pip read: `https_proxy` or else `all_proxy`, with `no_proxy`.
Where the environment has no proxy settings, those of Windows or macOS count.
"""

import ipaddress
import re
import urllib.request
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

IPAddress = ipaddress.IPv4Address | ipaddress.IPv6Address
_NO_PROXY_ENTRY = re.compile(r"(?:\w+://)?(?:\[(.*)\]|([^:]*))(?::([0-9]+))?/?")


@dataclass(frozen=True)
class Proxy:
    """A proxy. It prints without its login, so any message may name it."""

    url: str  # the scheme, host and port
    source: str  # the setting that names it
    login: tuple[str, str] | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, text: str, source: str) -> "Proxy":
        """The login ends at the last @, since people do not escape a password's #, / or @."""
        found = re.fullmatch(r"(?:(\w+)://)?(?:(.*)@)?(.*?)/?", text.strip().strip("\"'"), re.S)
        assert found
        scheme, login, place = found.groups()
        user, _, password = (login or "").partition(":")
        url = f"{(scheme or 'http').lower()}://{place}"
        return cls(url, source, (unquote(user), unquote(password)) if login else None)

    def __str__(self) -> str:
        return f"proxy {self.url} (from {self.source})"

    def with_login(self) -> str:
        """Return the whole URL, for a private file."""
        if self.login is None:
            return self.url
        login = ":".join(quote(part, safe="") for part in self.login)
        return self.url.replace("://", f"://{login}@", 1)


def proxy_for(host: str, port: int) -> Proxy | None:
    """Return the proxy for this host, or None to connect directly, as always on loopback."""
    if is_loopback(host):
        return None
    if settings := urllib.request.getproxies_environment():
        exempt = settings.get("no", "").replace(",", " ").split()
        return None if any(_covers(each, host, port) for each in exempt) else of_environment()
    system = urllib.request.getproxies().get("https")
    if not system or urllib.request.proxy_bypass(host):
        return None
    return Proxy.parse(system, "the system's settings")


def of_environment() -> Proxy | None:
    settings = urllib.request.getproxies_environment()
    for scheme in ("https", "all"):
        if settings.get(scheme, "").strip():
            return Proxy.parse(settings[scheme], f"{scheme}_proxy")
    return None


def variables() -> dict[str, str]:
    """Return the environment variables that give a service this process's proxy."""
    if (proxy := of_environment()) is None:
        return {}
    exempt = urllib.request.getproxies_environment().get("no", "").replace(",", " ").split()
    return {"https_proxy": proxy.with_login()} | ({"no_proxy": ",".join(exempt)} if exempt else {})


def is_loopback(host: str) -> bool:
    if address := as_ip(host):
        address = getattr(address, "ipv4_mapped", None) or address
        return address.is_loopback or address.is_unspecified
    return f".{host.lower().rstrip('.')}".endswith(".localhost")


def _covers(entry: str, host: str, port: int) -> bool:
    """Whether an entry of `no_proxy` is *, or the host's domain, address or network."""
    if entry == "*":
        return True
    if parts := _NO_PROXY_ENTRY.fullmatch(entry):
        if parts[3] and int(parts[3]) != port:
            return False
        entry = parts[1] or parts[2] or ""
    if address := as_ip(host):
        try:
            return address in ipaddress.ip_network(re.sub(r"[][]", "", entry), strict=False)
        except ValueError:
            return False
    domain = entry.lower().lstrip("*").strip(".")
    return f".{host.lower().rstrip('.')}".endswith(f".{domain}")


def as_ip(host: str) -> IPAddress | None:
    """Return the host as an IP address, or None if it is a name."""
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
