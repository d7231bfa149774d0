"""BFI in Flower's simulation: each node takes its share of one table by its `partition-id`.

    flwr run examples/simulation local --stream --federation-config "num-supernodes=4"

Never deploy this app. Anyone can work out its keys, and its nodes ask no steward and keep no
ledger. A real node gets `bfi_flower.client_app`, which has none of these shortcuts.
"""

import hashlib
import logging
import tempfile

import numpy as np
import pandas as pd
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from bfi_flower import BFIStrategy, Study, StudyError
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.flower.client import answering, answering_as_trustee
from bfi_flower.site.release import SimulatedSite
from bfi_flower.study.rules import Policy
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.trustee.opening import SimulatedTrustee


def throwaway_key(kind, owner: str):
    """Server and nodes are separate processes, so each works the keys out from the names."""
    return kind(hashlib.shake_256(f"simulation only: {owner}".encode()).digest(kind.SIZE))


def site_names(context: Context) -> list[str]:
    return [f"site-{k}" for k in range(int(context.run_config["sites"]))]


def read_table(context: Context) -> pd.DataFrame:
    if path := context.run_config["table"]:
        return pd.read_csv(str(path))
    rng = np.random.default_rng(0)
    age, treated = rng.normal(70, 10, 2000).round(), rng.integers(2, size=2000)
    died = rng.binomial(1, 1 / (1 + np.exp(1 - 0.05 * (age - 70) + 0.5 * treated)))
    return pd.DataFrame({"died": died, "age": age, "treated": treated})


def read_study(context: Context) -> Study:
    """The study, with the throwaway keys in the place of any real ones."""
    if path := context.run_config["study"]:
        study = Study.load(str(path))
    else:
        study = Study(
            name="simulation",
            family="binomial",
            formula="died ~ age + treated",
            columns={"age": {"center": 70, "scale": 10}},
        )
    if study.has_trustee:
        key = throwaway_key(TrusteeKey, "trustee").public.line()
        study = study.replace(trustee={"key": key, "policy": study.trustee.policy})
    return study.replace(
        coordinator={"key": throwaway_key(CoordinatorKey, "coordinator").public.line()},
        sites={
            name: study.sites.get(name, {}) | {"key": throwaway_key(SiteKey, name).public.line()}
            for name in site_names(context)
        },
    )


def site(context: Context) -> SimulatedSite:
    """The rows are dealt out in turn, like cards."""
    names, partition = site_names(context), int(context.node_config["partition-id"])
    if partition >= len(names):
        raise StudyError("There are more nodes than sites. Set `sites` to num-supernodes.")
    name, study = names[partition], read_study(context)
    share = read_table(context).iloc[partition :: len(names)]
    rows = study_rows(study, share, id_column=study.id)
    return SimulatedSite(name, throwaway_key(SiteKey, name), rows, Roster(study), Policy())


def trustee(context: Context) -> SimulatedTrustee:
    return SimulatedTrustee(throwaway_key(TrusteeKey, "trustee"), Roster(read_study(context)))


log = logging.getLogger("simulation")
site_app = answering(site, ClientApp(), log)
trustee_app = answering_as_trustee(trustee, ClientApp(), log)
client = ClientApp()
server = ServerApp()


@client.train("bfi")
def answer(message: Message, context: Context) -> Message:
    """The node after the last site plays the trustee, where the study has one."""
    after_the_sites = context.node_config["partition-id"] == context.run_config["sites"]
    return (trustee_app if after_the_sites else site_app)(message, context)


@server.main()
def main(grid: Grid, context: Context) -> None:
    key = throwaway_key(CoordinatorKey, "coordinator")
    with tempfile.TemporaryDirectory() as folder:
        strategy = BFIStrategy(read_study(context), key, payloads=folder)
        strategy.start(grid)
    print(strategy.result.summary())
