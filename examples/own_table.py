"""Train on your own table with Lightning

Run `python examples/own_table.py FILE`, on a CSV, Excel or Parquet file with a row of
prices for each day. It trains a sampler for the question "which quarter of the columns
is the cheapest?", keeps the best checkpoint, and scores it on the test rows beside real
ones. A perfect score is zero, give or take sampling noise. Change the oracle to ask
your own question. For the same from a YAML config, see `torch-dfot fit`.

Without a file it writes PJM's day-ahead prices to one, and so finds the six cheapest
hours to charge a fleet.
"""

import sys
import tempfile
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import pandas as pd
import torch
import torch_dfot as dfot
from lightning.pytorch.callbacks import ModelCheckpoint
from torch_dfot.lightning import DFEvaluation, DistributionMatcher, TableDataModule
from torch_dfot.models import MLP

scratch = tempfile.TemporaryDirectory()
if len(sys.argv) > 1:
    path = sys.argv[1]
else:
    path = str(Path(scratch.name, "prices.csv"))
    prices = dfot.datasets.load_pjm_prices()
    pd.DataFrame(prices.values, columns=prices.columns).to_csv(path, index=False)

lightning.seed_everything(0, verbose=False)
data = TableDataModule(path, batch_size=256, steps_per_epoch=50)
data.setup("fit")
validation_rows = torch.cat([rows for (rows,) in data.val_dataloader()])
test_rows = torch.cat([rows for (rows,) in data.test_dataloader()])
items = test_rows.shape[1]
oracle = dfot.oracles.TopK(max(1, items // 4), sense="min")

model = MLP(hidden=[128])  # Its sizes and its scale follow from the data.
module = DistributionMatcher(model, dfot.DFLoss(oracle), lr=0.02, decay_steps=400)
keep_best = ModelCheckpoint(scratch.name + "/checkpoints", monitor="val_df_mmd_total")
callbacks = [DFEvaluation(oracle), keep_best]
trainer = lightning.Trainer(
    max_steps=400,
    callbacks=callbacks,
    logger=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(module, data)
(scores,) = trainer.test(module, data, ckpt_path="best", verbose=False)
scratch.cleanup()

real_score = dfot.stats.decision_mmd(validation_rows, test_rows, oracle).item()
real_cost_score = dfot.stats.cost_mmd(validation_rows, test_rows).item()
print("On the test rows, for the sampler and for real rows:")
print(f"    decision MMD {scores['test_df_mmd']:z.3f} and {real_score:z.3f}")
print(f"    cost MMD {scores['test_df_cost_mmd']:z.3f} and {real_cost_score:z.3f}")

names = data.columns or range(items)
real_use = oracle(test_rows).mean(0)
simulated_use = oracle(module.generate(2000)).mean(0)
figure, ax = plt.subplots(figsize=(9.5, 3.2), layout="constrained")
ax.bar(names, 100 * real_use.numpy(), color="0.8", label="test rows")
ax.plot(names, 100 * simulated_use, "o", color="#d9730d", label="sampler")
ax.set(ylabel="among the cheapest (% of rows)")
ax.tick_params("x", rotation=90)
ax.legend()
figure.savefig("own_table.png")
plt.show()
