"""Flower's FedAvg in fp16, as a check on ours. Its server shares the first node's host."""

import logging
import threading
from multiprocessing import get_context
from queue import Queue

import torch

from racing.mesh import dial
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

        if not mesh.rank:  # the server wants a main thread
            arguments = setting, mesh.nodes, self._halves()
            get_context("spawn").Process(target=_serve, args=arguments, daemon=True).start()
            dial(*setting["server"].split(":")).close()
        mesh.gather(b"!")
        keywords = {
            "server_address": setting["server"],
            "client": Client().to_client(),
            "insecure": True,
        }
        threading.Thread(target=flwr.client.start_client, kwargs=keywords, daemon=True).start()
        means.get()

    def step(self, count, is_last):
        self.optimizer.step()
        if is_last or not count % self.setting["period"]:
            self._results.put(self._halves())
            fill(self.parameters, torch.tensor(self._means.get()).float())

    def _halves(self):
        return flat(self.parameters).half().numpy()


def _serve(setting, nodes, start):
    import flwr

    logging.getLogger("flwr").setLevel(logging.ERROR)
    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0,
        min_fit_clients=nodes,
        min_available_clients=nodes,
        initial_parameters=flwr.common.ndarrays_to_parameters([start]),
    )
    # The round after the last brings the nodes their model.
    config = flwr.server.ServerConfig(setting["rounds"] + 1)
    flwr.server.start_server(server_address=setting["server"], strategy=strategy, config=config)
