"""Keep a menu of battery schedules

A battery trades at day-ahead prices, but its controller holds only eight schedules, and
runs the best of them each day. Which eight? We choose them from four years of prices,
and score them on the next two. The usual way is to cluster the days by k-means and to
plan for each cluster's mean. It gets the best of three ways to scale the prices.

Data: PJM's day-ahead prices, from Donti, Amos and Kolter.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch_dfot as dfot
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize

# Buy or sell up to 0.5 MWh an hour. The charge stays between 0 and 2 MWh.
oracle = dfot.oracles.Storage(capacity=2, power=0.5)

torch.manual_seed(0)
prices = dfot.datasets.load_pjm_prices().values
past, future = np.split(prices, [1459])
menus = {k: dfot.reduce_scenarios(past, oracle, k) for k in (2, 4, 8, 16)}

centred = past - past.mean(1, keepdims=True)
scalings = [past, normalize(past), normalize(centred)]


def k_means_regret(points: np.ndarray, k: int) -> float:
    """Plan for each cluster of `points`, and return the regret on the later days."""
    labels = KMeans(k, n_init=10, random_state=0).fit_predict(points)
    means = np.stack([past[labels == cluster].mean(0) for cluster in range(k)])
    regrets = dfot.spo_cost(means, future, oracle)
    return regrets.amin(0).mean().item()


ours = []
theirs = []
for k, menu in menus.items():
    ours.append(menu.regrets(future).mean().item())
    theirs.append(min(k_means_regret(points, k) for points in scalings))
    print(f"A menu of {k:>2} loses ${ours[-1]:.2f} a day; k-means ${theirs[-1]:.2f}.")

figure = plt.figure(figsize=(9.5, 3.4), layout="constrained")
schedules, curve = figure.subplots(1, 2, width_ratios=(3, 2))
purchases = menus[8].decisions.numpy()
schedules.imshow(purchases, cmap="RdBu", vmin=-0.8, vmax=0.8, aspect="auto")
schedules.hlines(np.arange(7) + 0.5, -0.5, 23.5, color="white", linewidth=4)
schedules.set_yticks(range(8), [f"{weight:.0%}" for weight in menus[8].weights])
schedules.set_title("Eight schedules: blue buys, red sells")
schedules.set(xlabel="hour in the file", ylabel="share of past days")
curve.plot(list(menus), ours, "o-", color="#d9730d", label="reduce_scenarios")
curve.plot(list(menus), theirs, ".--", color="0.3", label="k-means")
curve.set_title("Regret on later days")
curve.set(xlabel="schedules on the menu", ylabel="dollars a day")
curve.set(xticks=list(menus), ylim=(0, 4))
curve.legend()
figure.savefig("battery_menu.png")
plt.show()
