"""cednode launch job.yaml --out out -- python decentralized.py"""

import torch
from sklearn.datasets import load_digits

from cednode.torch import CedEF

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
test, train = torch.randperm(len(labels)).tensor_split([450])

model = torch.nn.Sequential(torch.nn.Linear(64, 64), torch.nn.ReLU(), torch.nn.Linear(64, 10))
optimizer = CedEF(model, lr=0.1)
train = train[labels[train].argsort()].chunk(optimizer.world_size)[optimizer.rank]
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 3000)

for _ in optimizer.steps(3000, scheduler):
    batch = train[torch.randint(len(train), (32,))]
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
    optimizer.step()
    scheduler.step()

accuracy = (model(images[test]).argmax(dim=1) == labels[test]).float().mean()
print(f"test accuracy {accuracy:.4f}")
