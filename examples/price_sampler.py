"""Train a sampler of energy prices

A plant runs in the half hours that earn the most, within a budget: a knapsack. To
stress-test its plans, we want simulated days that look like real ones, lead to the same
schedules, and earn as much.

We train one network twice: with `DFLoss`, and with GeomLoss, which knows nothing of the
knapsack. GeomLoss gets the loss and the learning rate that suit it best here. Both are
scored on held-out days, where lower is better and real days score about zero.

Data: the energy-price knapsack of Mandi et al.
"""

import matplotlib.pyplot as plt
import torch
import torch_dfot as dfot
from geomloss import SamplesLoss

torch.manual_seed(0)
data = dfot.datasets.load_energy_knapsack()
oracle = data.oracle
days = data.values.float()[torch.randperm(len(data.values))]
train = days[:480]
held_out = days[480:]


def simulated_days(loss: torch.nn.Module, lr: float) -> torch.Tensor:
    """Train a sampler with this loss, and draw 2,000 days from it."""
    network = dfot.models.MLP(32, 48, hidden=[128])
    model = dfot.models.Rescaled(network, train)  # It starts at the prices' scale.
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        simulated = model(torch.randn(256, 32))
        real = train[torch.randperm(480)[:256]]
        optimizer.zero_grad()
        loss(simulated, real).backward()
        optimizer.step()
        schedule.step()
    return model(torch.randn(2000, 32)).detach()


samples = {
    "Real days": train,
    "Trained with DFLoss": simulated_days(dfot.DFLoss(oracle), lr=0.02),
    "Trained with GeomLoss": simulated_days(SamplesLoss("energy"), lr=0.01),
}
scores = {}
for name, prices in samples.items():
    decision_mmd = dfot.stats.decision_mmd(prices, held_out, oracle).item()
    cost_mmd = dfot.stats.cost_mmd(prices, held_out).item()
    earnings = (prices * oracle(prices)).sum(1).mean().item()
    scores[name] = decision_mmd, cost_mmd, earnings
    print(
        f"{name}: decision MMD {decision_mmd:.3f}, cost MMD {cost_mmd:.3f}, "
        f"mean earnings {earnings:,.0f}"
    )

figure = plt.figure(figsize=(10, 5.2), layout="constrained")
panels = figure.subplots(2, 3, sharex=True, sharey="row")
colors = ("0.3", "#d9730d", "#2b7bc2")
hours = [index / 2 for index in range(48)]
real_use = oracle(held_out).mean(0)
for (above, below), name, color in zip(panels.T, samples, colors, strict=True):
    prices = samples[name]
    decision_mmd, cost_mmd, _ = scores[name]
    above.plot(hours, prices[:25].T.numpy(), color=color, linewidth=0.7, alpha=0.7)
    above.set_title(name, weight="bold", pad=22)
    caption = f"prices: cost MMD {cost_mmd:z.3f}"
    above.text(0.5, 1.04, caption, ha="center", size=12, transform=above.transAxes)

    error = 100 * (oracle(prices).mean(0) - real_use)
    below.bar(hours, error.numpy(), width=0.4, color=color)
    below.set_title(f"schedules: decision MMD {decision_mmd:z.3f}")
    below.set(xlabel="hour", xticks=range(0, 25, 6))
panels[0, 0].set_ylabel("prices of 25 days")
panels[1, 0].set_ylabel("error in how often a half hour\nis chosen (% of days)")
figure.savefig("price_sampler.png")
plt.show()
