"""A CNN on one machine: python central.py [FOLDER], with Debian's dataset-fashion-mnist."""

import gzip
import sys
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/share/datasets/fashion-mnist")
EPOCHS = 4


def read(part):
    def numbers(kind, header):
        data = gzip.decompress((FOLDER / f"{part}-{kind}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(data[header:]), dtype=torch.uint8)

    images = numbers("images-idx3", 16).view(-1, 1, 28, 28)
    return TensorDataset(images, numbers("labels-idx1", 8).long())


def shuffled(rows):
    return DataLoader(rows, batch_size=64, shuffle=True, num_workers=2)


def block(inputs, outputs):
    return nn.Conv2d(inputs, outputs, 3), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)


if __name__ == "__main__":  # from Python 3.14 on, each worker imports this file
    torch.manual_seed(0)
    train, test = read("train"), read("t10k")
    head = nn.Flatten(), nn.Linear(800, 64), nn.ReLU(), nn.Dropout(0.2), nn.Linear(64, 10)
    model = nn.Sequential(*block(1, 16), *block(16, 32), *head)
    optimizer = torch.optim.Adadelta(model.parameters())
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)

    for _epoch in range(EPOCHS):
        for images, labels in shuffled(train):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images / 255), labels).backward()
            optimizer.step()
        scheduler.step()

    model.eval()
    with torch.no_grad():
        hits = [model(images / 255).argmax(1) == labels for images, labels in DataLoader(test, 500)]
    print(f"test accuracy {torch.cat(hits).float().mean():.4f}")
