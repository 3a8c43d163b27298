"""Add a DF term to a forecaster

We forecast energy prices to fill a knapsack, but only 16 days have features and prices
that are known to belong together. `SPOPlusLoss` can use those alone. A DF term also
learns from days whose features and prices are not linked: it asks the forecasts to lead
to the same mix of schedules as real prices do.

Data: the energy-price knapsack of Mandi et al.
"""

import matplotlib.pyplot as plt
import torch
import torch_dfot as dfot
from torch_dfot.models import MLP

data = dfot.datasets.load_energy_knapsack()
centred = data.features - data.features.mean((0, 1))
features = (centred / data.features.std((0, 1))).float()
prices = (data.values / 100).float()
oracle = data.oracle
paired_loss = dfot.SPOPlusLoss(oracle)
df_loss = dfot.DFLoss(oracle, gradient="spo+")


def regret_after_training(weight: float, lr: float, seed: int) -> float:
    """Train on one random split, and return the test regret as a percentage."""
    torch.manual_seed(seed)
    train, _validation, test = torch.randperm(len(prices)).tensor_split([480, 600])
    paired = train[:16]
    model = MLP(8, 1, hidden=[32])
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for _ in range(200):
        loss = paired_loss(model(features[paired]), prices[paired])
        if weight:
            some_days, other_days = train[torch.randint(480, (2, 128))]
            loss = loss + weight * df_loss(
                model(features[some_days]), prices[other_days]
            )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    regret = dfot.spo_loss(model(features[test]), prices[test], oracle).sum()
    best_objective = (prices[test] * oracle(prices[test])).sum()
    return 100 * (regret / best_objective).item()


# Each method has the weight and the learning rate that did best in validation.
methods = {"SPO+ on the pairs": (0, 0.004), "with a DF term": (30, 0.01)}
regrets = torch.zeros(len(methods), 5)
for row, (weight, lr) in enumerate(methods.values()):
    for seed in range(5):
        regrets[row, seed] = regret_after_training(weight, lr, seed)

figure, ax = plt.subplots(figsize=(9.5, 2.8), layout="constrained")
ax.hlines(range(1, 6), *regrets, color="0.8")
for name, by_split, colour in zip(methods, regrets, ("0.4", "#d9730d"), strict=True):
    print(f"{name}: a regret of {by_split.mean():.2f}%")
    ax.plot(by_split, range(1, 6), "o", color=colour, markersize=9, label=name)
ax.set_xlabel("regret on the test days (% of the best objective)")
ax.set(ylabel="random split", ylim=(0.5, 5.5))
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("forecaster.png")
plt.show()
