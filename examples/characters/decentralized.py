"""cednode launch job.yaml --out out -- python decentralized.py TEXT"""

import sys
from pathlib import Path

import torch
from torch import nn

from cednode.torch import attach

CONTEXT, WIDTH, STEPS, PARTS = 48, 64, 600, 2


class Transformer(nn.Module):
    def __init__(self, letters):
        super().__init__()
        self.letters, self.places = nn.Embedding(letters, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, 0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, letters))
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(CONTEXT))

    def forward(self, windows):
        """The loss of guessing each letter from those before it."""
        state = self.letters(windows[:, :-1]) + self.places.weight
        for layer in self.layers:
            state = layer(state, self.mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(state).transpose(1, 2), windows[:, 1:])


torch.manual_seed(0)
alphabet, text = torch.tensor(list(Path(sys.argv[1]).read_bytes())).unique(return_inverse=True)
test, train = text.tensor_split([len(text) // 10])
model = Transformer(len(alphabet))
optimizer = torch.optim.AdamW(model.parameters(), 3e-3, betas=(0.9, 0.95))
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS, 3e-4)

peer = attach(model, optimizer)
train = train.chunk(peer.world_size)[peer.rank]
for _step in peer.steps(STEPS, scheduler):
    for _part in range(PARTS):
        windows = train.unfold(0, CONTEXT + 1, 1)
        (model(windows[torch.randint(len(windows), (8,))]) / PARTS).backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    optimizer.zero_grad()
    scheduler.step()
peer.close()

with torch.no_grad():
    print(f"test loss {model(test.unfold(0, CONTEXT + 1, CONTEXT)):.4f}")
