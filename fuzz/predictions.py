"""Rows that another program sends: the body of `POST /predict`, and standard input."""

import io
import json
from contextlib import suppress

import numpy as np

from cednode.daemon.serving.live import Snapshot
from cednode.daemon.serving.query import Query
from cednode.daemon.serving.refusal import Refused
from cednode.errors import BadInput
from cednode.predicting.answers import Probabilities
from cednode.predicting.piped.dialogue import answer_lines
from cednode.predicting.rows import row_reader
from cednode.problems.layout import Field, Layout
from cednode.problems.predictor import Description, Predictor
from cednode.problems.spec import Reading

_FIELDS = [Field("t", unit="°C"), Field("air.0"), Field("room", ["barn", "1.10", ""])]
_LAYOUTS = (
    Layout(5, ["no", "yes"], 0, _FIELDS, ["t", "air.0", "room", "y"], "y"),
    Layout(5, ["no", "yes"], 1),
)
_MODELS = [
    Predictor(Description("logistic", layout, ["-999"]), [(np.arange(5.0), np.array(1.0))])
    for layout in _LAYOUTS
]


def request(data):
    """However the bytes arrive, the answer is the same, and it has a prediction for each row."""
    for model in _MODELS:
        whole = _answer(model, [data])
        assert whole == _answer(model, [data[at : at + 7] for at in range(0, len(data), 7)])
        if whole:
            rows = json.loads(data.decode("utf-8-sig"), parse_int=str)
            assert len(whole["predictions"]) == len(rows)
            assert all(abs(sum(each.values()) - 1) < 1e-9 for each in whole["probabilities"])


def _answer(model, pieces):
    query = Query(Snapshot(model, row_reader(model.description)))
    with suppress(Refused):
        for piece in pieces:
            query.feed(piece)
        return json.loads(b"".join(query.answer()))


def piped(data):
    for model in _MODELS:
        answers = Probabilities(model)
        with suppress(BadInput):
            for lines in answer_lines(io.BytesIO(data), model.description, Reading(), answers):
                assert all(line.count(",") == 1 and "nan" not in line for line in lines)


SEEDS = {
    "request": [
        '[{"t": "1,5 °C", "air": [NaN], "room": 1.10}, [-999, 2e3, true]]'.encode(),
        b' [ {"1": 0.5, "5": "2"} , [1, 0, 0, 0, 3] ]\n',
    ],
    "piped": [
        b'Title\r\nT;air.0;room\r\n1,5;?;"Barn"\r\n# note\r\nT;air.0;room\r\n\0\0\r\n2;1.234',
        b'{"t": 1, "air": [2], "room": null}\nlog {"t": "$3"}\n[1, 2, "barn"]\nnull\n',
        b"1 2 barn\n3 4 hall\n",
        b"+1 1:0.5 3:-2e3 # note\n2:1\n\n0:1\n",
    ],
}
