"""Flower's FedAvg in fp16, as a check on ours. Its server shares the first node's host."""

import logging
import threading
from queue import Queue

import torch

from racing.rivals import Rival, fill, flat


class Flower(Rival):
    """Its setting names the `server` and the `rounds` too."""

    def __init__(self, optimizer, mesh, setting):
        import flwr

        super().__init__(optimizer, mesh, setting)
        logging.getLogger("flwr").setLevel(logging.ERROR)
        means, results = self._means, self._results = Queue(), Queue()

        class Client(flwr.client.NumPyClient):
            def fit(self, parameters, config):
                means.put(parameters[0])
                return [results.get()], 1, {}

        if not mesh.rank:
            strategy = flwr.server.strategy.FedAvg(
                fraction_evaluate=0,
                min_fit_clients=mesh.nodes,
                min_available_clients=mesh.nodes,
                initial_parameters=flwr.common.ndarrays_to_parameters([self._halves()]),
            )
            # The round after the last brings the nodes their model.
            config = flwr.server.ServerConfig(setting["rounds"] + 1)
            _start(flwr.server.start_server, setting, strategy=strategy, config=config)
        _start(flwr.client.start_client, setting, client=Client().to_client(), insecure=True)
        means.get()

    def step(self, count, is_last):
        self.optimizer.step()
        if is_last or not count % self.setting["period"]:
            self._results.put(self._halves())
            fill(self.parameters, torch.tensor(self._means.get()).float())

    def _halves(self):
        return flat(self.parameters).half().numpy()


def _start(part, setting, **keywords):
    keywords["server_address"] = setting["server"]
    threading.Thread(target=part, kwargs=keywords, daemon=True).start()
