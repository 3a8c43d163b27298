"""Train a sampler of energy prices

A plant runs in the half hours that earn the most, within a budget: a knapsack. To stress-test its plans, we want
simulated days that lead to the same schedules as real ones, and to as many different ones. So the loss has the debiased
gradient, and the score is the decision MMD on held-out days. The training days show what real data score.

Data: the energy-price knapsack of Mandi et al.
"""

import matplotlib.pyplot as plt
import torch

import torch_dfot as dfot

torch.manual_seed(0)
data = dfot.datasets.load_energy_knapsack()
days = (data.values / 100).float()[torch.randperm(len(data.values))]
train, held_out, oracle = days[:480], days[480:], data.oracle

model = torch.nn.Sequential(torch.nn.Linear(32, 128), torch.nn.ReLU(), torch.nn.Linear(128, 48))
loss = dfot.DFLoss(oracle, gradient="debiased")
optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)

scores = {}
for step in range(1, 401):
    optimizer.zero_grad()
    loss(model(torch.randn(256, 32)), train[torch.randperm(480)[:256]]).backward()
    optimizer.step()
    schedule.step()
    if step == 1 or step % 25 == 0:
        simulated = model(torch.randn(1000, 32)).detach()
        scores[step] = dfot.stats.decision_mmd(simulated, held_out, oracle).item()

real_score = dfot.stats.decision_mmd(train, held_out, oracle).item()
print(f"Decision MMD: {scores[1]:.3f} at first, {scores[400]:.3f} at the end, and {real_score:.3f} for real days.")

figure, (curve, *panels) = plt.subplots(1, 3, figsize=(9.5, 3.2), layout="constrained")
curve.plot(list(scores), list(scores.values()), marker=".", color="#d9730d", label="sampler")
curve.axhline(real_score, color="0.3", linestyle="--", label="real days")
curve.set_yscale("symlog", linthresh=0.01)
curve.set(title="Held-out decision MMD", xlabel="step", ylim=(-0.003, 1.5))
curve.legend()
for ax, (name, costs) in zip(panels, {"real": held_out, "simulated": simulated}.items(), strict=True):
    schedules = oracle(costs[:80])
    by_timing = (schedules @ torch.arange(48.0) / schedules.sum(1)).argsort()
    ax.imshow(schedules[by_timing].numpy(), cmap="Greys", vmax=1.4, aspect="auto", interpolation="none")
    ax.set(title=f"Schedules of 80 {name} days", xlabel="half hour", yticks=[])
figure.savefig("price_sampler.png")
plt.show()
