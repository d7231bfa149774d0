"""The way to a SuperLink, directly or through a proxy, and the true cause when it is blocked."""

import ssl
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

import httpx
from cryptography import x509

from bfi_flower.deploy import trust
from bfi_flower.deploy.proxy import is_loopback, proxy_for
from bfi_flower.errors import StudyError
from bfi_flower.text import printable

_TIMEOUT_SECONDS, _PROBE_SECONDS = 30, 5


class Route:
    """It prints as the SuperLink's address, with the proxy if there is one."""

    def __init__(self, address: str, root_certificates: Path | None) -> None:
        try:
            self._url = httpx.URL(f"https://{address}")
        except httpx.InvalidURL:
            raise StudyError(f"{address!r} is no address. Give HOST:PORT.") from None
        self.address = address
        self.proxy = proxy_for(self._url.host, self._url.port or 443)
        self._authority = trust.read_authority(root_certificates)

    def __str__(self) -> str:
        return f"{self.address} through the {self.proxy}" if self.proxy else self.address

    def client(self) -> httpx.Client:
        """Return a client that takes this route. It follows no redirect to a proxy's own pages."""
        verify: ssl.SSLContext | bool = True
        if self._authority:
            verify = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            verify.load_verify_locations(cadata=self._authority.decode())
        return httpx.Client(transport=self._transport(verify), timeout=_TIMEOUT_SECONDS)

    def _transport(self, verify: ssl.SSLContext | bool) -> httpx.HTTPTransport:
        if self.proxy is None:
            return _Transport(verify=verify)
        fix = "cannot be used. Set https_proxy to http://HOST:PORT, or to socks5://HOST:PORT"
        try:
            with suppress(ValueError, httpx.InvalidURL):
                proxy = httpx.Proxy(self.proxy.url, auth=self.proxy.login)
                if proxy.url.host:
                    return _Transport(verify=verify, proxy=proxy)
        except ImportError:
            fix = "is a SOCKS proxy. Run `pip install socksio`, or set https_proxy to an HTTP proxy"
        raise StudyError(f"The {self.proxy} {fix}.")

    def obstacle(self, error: BaseException) -> str | None:
        """Return the cause and the fix of a fault that trying again will not mend, or else None."""
        if failure := trust.failed_verification(error):
            return trust.certificate_fault(failure, str(self), self._issuer, bool(self.proxy))
        if (refusal := _refusal(error)) is None:
            return None
        if self.proxy is None or not isinstance(error, httpx.ProxyError):
            return (
                f"A request to {self} was refused ({refusal}), and not by a SuperLink. Check the "
                "address. If it is right, a proxy or firewall blocks the request: ask IT to let "
                "uploads to that address pass without inspection."
            )
        if refusal.startswith("407") or "password" in refusal.lower():
            wanted = "does not accept the login" if self.proxy.login else "wants a login"
            return (
                f"The {self.proxy} {wanted} ({refusal}). Set https_proxy to "
                "http://USER:PASSWORD@HOST:PORT. If it takes only Windows sign-on (NTLM or "
                f"Kerberos), ask IT to let this machine reach {self.address} without a login."
            )
        return (
            f"The {self.proxy} refuses to connect to {self.address} ({refusal}). Ask IT to allow "
            "that host and port; many proxies allow only port 443. If the link needs no proxy, add "
            "its host to no_proxy."
        )

    def outage(self, error: BaseException) -> str:
        """Describe a fault that may pass."""
        text = f"No contact with the SuperLink at {self} ({cause(error)})."
        if not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            return text
        if self.proxy is None:
            hint = " If this network has a proxy, set https_proxy."
            return text if is_loopback(self._url.host) else text + hint
        if self.proxy.url.startswith("https:"):
            return f"{text} Check the proxy's address, which for most proxies begins with http://."
        return f"{text} Check the proxy's address, and that it lets this connection pass."

    def _issuer(self) -> x509.Name | None:
        """Return who signed the certificate that is offered. It ends before any request is sent."""
        offered: list[bytes] = []

        def on_event(name: str, details: dict[str, Any]) -> None:
            if name.endswith("start_tls.complete"):
                tls = details["return_value"].get_extra_info("ssl_object")
                offered.append(tls.getpeercert(True))
                if tls.server_hostname == self._url.raw_host.decode():  # else it is the proxy's
                    details["return_value"].close()
                    raise httpx.ConnectError("The handshake is all that was wanted.")

        client = httpx.Client(transport=self._transport(False), timeout=_PROBE_SECONDS)
        with client, suppress(httpx.HTTPError):
            client.head(self._url, extensions={"trace": on_event})
        with suppress(IndexError, ValueError):
            return x509.load_der_x509_certificate(offered[-1]).issuer
        return None


class _Transport(httpx.HTTPTransport):
    """Raises httpx's errors for two more faults of a proxy, so that callers meet only those."""

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        try:
            response = super().handle_request(request)
        except Exception as error:
            if type(error).__module__.startswith("socksio"):
                raise httpx.ConnectError("the answer is not that of a SOCKS 5 proxy") from None
            raise
        if response.is_success and response.headers.get("content-type", "").startswith("text/"):
            response.close()
            raise _WebPageError("a web page came back")
        return response


class _WebPageError(httpx.TransportError):
    """Some proxies give their notice of a blocked request the status 200."""


def is_from_superlink(error: BaseException) -> bool:
    """Whether the SuperLink itself refused. It answers in JSON, where proxies send a page."""
    if not isinstance(error, httpx.HTTPStatusError):
        return False
    with suppress(ValueError, TypeError, httpx.StreamError):
        return "detail" in error.response.json()
    return False


def cause(error: BaseException) -> str:
    if isinstance(error, httpx.HTTPStatusError):
        return printable(f"{error.response.status_code} {error.response.reason_phrase}".strip())
    return printable(str(error).partition("\n")[0].strip(" .")) or type(error).__name__


def _refusal(error: BaseException) -> str | None:
    """Return the words with which something on the way refused, unless it may relent."""
    text = cause(error)
    if isinstance(error, _WebPageError):
        return text
    if not isinstance(error, httpx.ProxyError | httpx.HTTPStatusError) or is_from_superlink(error):
        return None
    if text[:3].isdigit():
        passing = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS
        return None if int(text[:3]) in passing or text.startswith("5") else text
    return None if "could not connect" in text and "ruleset" not in text else text  # SOCKS
