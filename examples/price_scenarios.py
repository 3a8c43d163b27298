"""Draw tomorrow's price scenarios

A battery's owner must bid today for tomorrow's hours. What may the prices be, and how
likely is it that the battery should charge in each hour? A sampler gets the prices of
today and of the same weekday last week, and `DFEnergyLoss` scores its scenarios against
the day that followed. It is tested on the last year, beside scenarios that ignore the
inputs.

Data: PJM's day-ahead prices, from Donti, Amos and Kolter.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch_dfot as dfot

torch.manual_seed(0)
oracle = dfot.oracles.Storage(capacity=2, power=0.5)
table = dfot.datasets.load_pjm_prices()
days = torch.tensor(table.values).float()
outcomes = days[7:]
weekdays = torch.eye(7)[torch.arange(len(outcomes)) % 7]
day_before = days[6:-1]
week_before = days[:-7]
inputs = torch.cat([day_before.log(), week_before.log(), weekdays], 1)
past = torch.arange(len(outcomes) - 366)
last_year = slice(len(past), None)
inputs = (inputs - inputs[past].mean(0)) / inputs[past].std(0)

noise_dim = 16
network = dfot.models.MLP(inputs.shape[1] + noise_dim, 24, hidden=[128])
model = dfot.models.Rescaled(network, outcomes[past])


def draw(cases: torch.Tensor, count: int) -> torch.Tensor:
    """Draw `count` scenarios for each row of inputs, as (cases, count, 24)."""
    repeated = cases.repeat_interleave(count, 0)
    noise = torch.randn(len(repeated), noise_dim)
    return model(torch.cat([repeated, noise], 1)).view(len(cases), count, 24)


loss = dfot.DFEnergyLoss(oracle)
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
for _ in range(500):
    batch = past[torch.randperm(len(past))[:64]]
    optimizer.zero_grad()
    loss(draw(inputs[batch], 4), outcomes[batch]).backward()
    optimizer.step()
    schedule.step()

forecasts = {
    "The sampler": draw(inputs[last_year], 32).detach(),
    "Random past days": outcomes[torch.randint(len(past), (366, 32))],
}
scores = {}
for name, scenarios in forecasts.items():
    scores[name] = dfot.stats.scenario_scores(scenarios, outcomes[last_year], oracle)
    decisions, costs, regret = scores[name]
    print(
        f"{name}: decisions' score {decisions:.2f}, costs' score {costs:.1f}, "
        f"regret ${regret:.2f} a day"
    )

figure = plt.figure(figsize=(9.5, 5), layout="constrained")
panels = figure.subplots(2, 2, sharex=True, sharey="row")
orange = "#d9730d"
hours = np.arange(24)
for (above, below), date in zip(panels.T, ("2016-02-01", "2016-08-01"), strict=True):
    day = (table.rows or ()).index(date) - 7
    scenarios = draw(inputs[day : day + 1], 1000)[0].detach()
    for share, alpha in ((0.9, 0.2), (0.5, 0.4)):
        levels = torch.tensor([1 - share, 1 + share]) / 2
        low, high = scenarios.quantile(levels, 0)
        band = above.fill_between(hours, low, high, color=orange, alpha=alpha, lw=0)
        band.set_label(f"{share:.0%} of the scenarios")
    above.plot(hours, outcomes[day], color="black", label="what happened")
    above.set(title=date)

    charges = oracle(scenarios).numpy() > 0
    below.bar(hours, charges.mean(0), color=orange, alpha=0.6)
    best_hours = hours[oracle(outcomes[day]).numpy() > 0]
    heights = np.full(len(best_hours), 1.06)
    below.plot(best_hours, heights, "kv", label="best to charge, in hindsight")
    below.set(xlabel="hour")
panels[0, 0].set(ylabel="price, $ per MWh")
panels[1, 0].set(ylabel="chance of charging")
price_handles, _ = panels[0, 0].get_legend_handles_labels()
charge_handles, _ = panels[1, 0].get_legend_handles_labels()
handles = price_handles + charge_handles
figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
figure.savefig("price_scenarios.png")
plt.show()
