"""An existing FedAvg app, with BFI added. The lines marked `BFI` are all that it takes."""

import numpy as np
import pandas as pd
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from bfi_flower import BFIStrategy, Study, client_app

client = ClientApp()
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    """A gradient step of a logistic regression. bfi_flower does not protect what this sends."""
    rows = pd.read_csv(str(context.node_config["data"]))
    X = np.column_stack([np.ones(len(rows)), (rows["age"] - 70) / 10, rows["treated"]])
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    weights = weights + 4 * X.T @ (rows["died"].to_numpy() - 1 / (1 + np.exp(-X @ weights))) / len(
        X
    )
    content = {"arrays": ArrayRecord([weights]), "metrics": MetricRecord({"num-examples": len(X)})}
    return Message(RecordDict(content), reply_to=message)


client_app(app=client)  # BFI: the node's `bfi-site` setting names the site file


@server.main()
def main(grid: Grid, context: Context) -> None:
    fedavg = FedAvg(fraction_evaluate=0.0, min_available_nodes=3)
    trained = fedavg.start(grid, ArrayRecord([np.zeros(3)]), num_rounds=1)
    print("FedAvg after one round:", trained.arrays.to_numpy_ndarrays()[0].round(3))

    study = Study.load(str(context.run_config["study"]))  # BFI
    BFIStrategy(study, payloads=str(context.run_config["payloads"])).start(grid)  # BFI
