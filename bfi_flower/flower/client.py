"""The ClientApps of a hospital and of the trustee."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Protocol

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from bfi_flower.errors import BFIError, StudyError
from bfi_flower.files import StrPath
from bfi_flower.flower import wire
from bfi_flower.site.site import Answering, DataFunction, Site, log

NODE_CONFIG_KEY, TRUSTEE_CONFIG_KEY = "bfi-site", "bfi-trustee"
trustee_log = logging.getLogger("bfi_flower.trustee")


def client_app(
    config: StrPath | None = None, *, data: DataFunction | None = None, app: ClientApp | None = None
) -> ClientApp:
    """A ClientApp that answers BFI requests, or `app` with that handler added beside its own.

    `config` is the site file; without it, the node's own `--node-config "bfi-site='...'"` names
    it. `data` returns the site's table, in the place of the file that the site file names.

    A node whose own config has `bfi-trustee='trustee.toml'` answers as that trustee, and as a
    site too if it has `bfi-site`.
    """

    def site(context: Context) -> Site:
        path = config or context.node_config.get(NODE_CONFIG_KEY)
        if not path:
            raise StudyError(
                f"No site file. Give the node --node-config \"{NODE_CONFIG_KEY}='site.toml'\"."
            )
        return Site(str(path), data)

    def trustee(context: Context) -> Opener:
        return _trustee(str(context.node_config[TRUSTEE_CONFIG_KEY]))

    def handle(message: Message, context: Context) -> Message:
        if TRUSTEE_CONFIG_KEY not in context.node_config:
            return _site_reply(site, log, message, context)
        if wire.asks_trustee(message) or NODE_CONFIG_KEY not in context.node_config:
            return _trustee_reply(trustee, trustee_log, message, context)
        return wire.also_from_trustee(_site_reply(site, log, message, context))

    return _handling(app or ClientApp(), handle)


def trustee_app(config: StrPath) -> ClientApp:
    """The trustee's file, like a site's, is read anew for each request."""
    return answering_as_trustee(lambda _: _trustee(config), ClientApp(), trustee_log)


class Opener(Protocol):
    """What a transport needs of a trustee."""

    def open(self, request: bytes) -> bytes: ...


def _trustee(config: StrPath) -> Opener:
    from bfi_flower.trustee.trustee import Trustee  # it fits models, which no site needs to load

    return Trustee(config)


def answering(
    site_of: Callable[[Context], Answering], app: ClientApp, log: logging.Logger
) -> ClientApp:
    """Make `app` answer as a site."""
    return _handling(app, partial(_site_reply, site_of, log))


def answering_as_trustee(
    trustee_of: Callable[[Context], Opener], app: ClientApp, log: logging.Logger
) -> ClientApp:
    """Make `app` answer as the trustee. Users' copies of the simulation example call this."""
    return _handling(app, partial(_trustee_reply, trustee_of, log))


def _handling(app: ClientApp, handle: Callable[[Message, Context], Message]) -> ClientApp:
    app.train(wire.ACTION)(handle)
    return app


def _site_reply(
    site_of: Callable[[Context], Answering], log: logging.Logger, message: Message, context: Context
) -> Message:
    name = ""
    try:
        site = site_of(context)
        name = site.name
        if not wire.asks_site(message, name):
            return wire.reply(message, name, wire.PRESENT)
        asked = wire.requested_round(message)
        payload = site.follow_up(asked) if asked else site.answer(wire.requested_digest(message))
        log.info("Made a sealed payload of %d bytes.", len(payload))
        return wire.reply(message, name, payload)
    except (Exception, SystemExit) as error:
        return wire.reply(message, name, _reason_code(error, log))


def _trustee_reply(
    trustee_of: Callable[[Context], Opener], log: logging.Logger, message: Message, context: Context
) -> Message:
    """To what sites are asked, the trustee only says that it is there."""
    try:
        request = wire.requested_opening(message)
        if request is None:
            return wire.reply(message, None, wire.PRESENT)
        opening = trustee_of(context).open(request)
        log.info("Made a sealed opening of %d bytes.", len(opening))
        return wire.reply(message, None, opening)
    except (Exception, SystemExit) as error:
        return wire.reply(message, None, _reason_code(error, log))


def _reason_code(error: BaseException, log: logging.Logger) -> str:
    """Flower would send an exception's text to the server, so none may escape a handler."""
    if isinstance(error, BFIError):
        log.warning("The answer is only the reason code %r. %s", error.code, error)
        return error.code
    log.error("The answer is only the reason code 'internal'.", exc_info=error)
    return "internal"
