"""Mend a copula's scenarios

A Gaussian copula draws days whose prices look right in every hour. Yet a battery would
trade otherwise on them than on real days, since its schedule turns on small differences
between neighbouring hours.

We mend the copula in two ways. `reweight` keeps its scenarios, and changes how often
each one counts. `DFLoss` trains a small network that moves them. All are scored on
held-out days, where lower is better and real days score about zero.

Data: PJM's day-ahead prices, from Donti, Amos and Kolter.
"""

import matplotlib.pyplot as plt
import torch
import torch_dfot as dfot

torch.manual_seed(0)
oracle = dfot.oracles.Storage(capacity=2, power=0.5)
days = torch.from_numpy(dfot.datasets.load_pjm_prices().values).float()
history, held_out = days[torch.randperm(len(days))].split(1314)

ranks = history.argsort(0).argsort(0)
correlation = torch.special.ndtri((ranks + 0.5) / len(history)).T.corrcoef()
gaussian = torch.distributions.MultivariateNormal(torch.zeros(24), correlation)
sorted_prices = history.sort(0).values


def copula(count: int) -> torch.Tensor:
    """Draw days with each hour's real prices, joined by a Gaussian's ranks."""
    levels = torch.special.ndtr(gaussian.sample((count,)))
    return sorted_prices.gather(0, (levels * (len(history) - 1)).round().long())


# The first way: weights, and then draws by them.
scenarios = copula(4000)
weights = dfot.reweight(scenarios, history, oracle)
reweighted = scenarios[weights.multinomial(4000, replacement=True)]

# The second way: a correction that starts at zero. The asinh tames price spikes.
network = dfot.models.MLP(24, 24, hidden=[128])
for parameter in network.layers[-1].parameters():
    torch.nn.init.zeros_(parameter)
deviation, mean = torch.std_mean(history, 0)


def corrected(prices: torch.Tensor) -> torch.Tensor:
    """Move the copula's days by the network's output."""
    return prices + deviation * network(((prices - mean) / deviation).asinh())


loss = dfot.DFLoss(oracle)
optimizer = torch.optim.Adam(network.parameters(), lr=0.003)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
for _ in range(400):
    real = history[torch.randperm(len(history))[:256]]
    optimizer.zero_grad()
    loss(corrected(copula(256)), real).backward()
    optimizer.step()
    schedule.step()

samples = {
    "Real days": history,
    "The copula": scenarios,
    "With weights": reweighted,
    "Fine-tuned with DFLoss": corrected(scenarios).detach(),
}
scores = {}
for name, prices in samples.items():
    decision_mmd = dfot.stats.decision_mmd(prices, held_out, oracle).item()
    cost_mmd = dfot.stats.cost_mmd(prices, held_out).item()
    profit = -(prices * oracle(prices)).sum(1).mean().item()
    scores[name] = decision_mmd, cost_mmd, profit
    print(
        f"{name}: decision MMD {decision_mmd:z.4f}, cost MMD {cost_mmd:z.4f}, "
        f"mean profit ${profit:.1f}"
    )

figure = plt.figure(figsize=(11, 5.4), layout="constrained")
panels = figure.subplots(2, 4, sharex=True, sharey="row")
colors = ("0.3", "#2b7bc2", "#d9730d", "#d9730d")
real_trades = (oracle(held_out) != 0).float().mean(0)
for (above, below), name, color in zip(panels.T, samples, colors, strict=True):
    purchases = oracle(samples[name])
    schedules = purchases[:40].numpy()
    above.imshow(schedules, cmap="RdBu", vmin=-0.8, vmax=0.8, aspect="auto")
    above.set_title(name, weight="bold")

    error = 100 * ((purchases != 0).float().mean(0) - real_trades)
    below.bar(range(24), error.numpy(), color=color)
    below.set_title(f"decision MMD {scores[name][0]:z.3f}")
    below.set(xlabel="hour in the file", xticks=range(0, 24, 6))
panels[0, 0].set(ylabel="schedules of 40 days:\nblue buys, red sells", yticks=[])
panels[1, 0].set_ylabel("error in how often the battery\ntrades (% of days)")
figure.savefig("mend_a_copula.png")
plt.show()
