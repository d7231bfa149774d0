"""The hospital's ClientApp."""

import logging
from collections.abc import Callable

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from bfi_flower.errors import BFIError, StudyError
from bfi_flower.files import StrPath
from bfi_flower.flower import wire
from bfi_flower.site.site import Answering, DataFunction, Site, log

NODE_CONFIG_KEY = "bfi-site"


def client_app(
    config: StrPath | None = None, *, data: DataFunction | None = None, app: ClientApp | None = None
) -> ClientApp:
    """A ClientApp that answers BFI requests, or `app` with that handler added beside its own.

    `config` is the site file; without it, the node's own `--node-config "bfi-site='...'"` names
    it. `data` returns the site's table, in the place of the file that the site file names.
    """

    def site(context: Context) -> Site:
        path = config or context.node_config.get(NODE_CONFIG_KEY)
        if not path:
            raise StudyError(
                f"No site file. Give the node --node-config \"{NODE_CONFIG_KEY}='site.toml'\"."
            )
        return Site(str(path), data)

    return answering(site, app or ClientApp(), log)


def answering(
    site_of: Callable[[Context], Answering], app: ClientApp, log: logging.Logger
) -> ClientApp:
    """Flower would send an exception's text to the server, so none may escape the handler."""

    @app.train(wire.ACTION)
    def handle(message: Message, context: Context) -> Message:
        name = ""
        try:
            site = site_of(context)
            name = site.name
            payload = site.answer(wire.requested_digest(message))
            log.info("Sent a sealed payload of %d bytes.", len(payload))
            return wire.reply(message, name, payload)
        except BFIError as error:
            log.warning("Sent only the reason code %r. %s", error.code, error)
            return wire.reply(message, name, error.code)
        except (Exception, SystemExit):
            log.exception("Sent only the reason code 'internal'.")
            return wire.reply(message, name, "internal")

    return app
