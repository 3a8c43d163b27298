"""Train on your own table with Lightning

Run `python examples/own_table.py FILE`, on a CSV, Excel or Parquet file with a row of prices for each day. It trains a
sampler for the question "which quarter of the columns is the cheapest?", keeps the best checkpoint, and scores it on
the test rows beside real ones. A perfect score is zero, give or take sampling noise. Change the oracle to ask your own
question. For the same from a YAML config, see `torch-dfot fit`.

Without a file it writes PJM's day-ahead prices to one, and so finds the six cheapest hours to charge a fleet.
"""

import sys
import tempfile
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import pandas as pd
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torch_dfot as dfot
from torch_dfot.lightning import DFEvaluation, DistributionMatcher, TableDataModule
from torch_dfot.models import MLP, Rescaled

scratch = tempfile.TemporaryDirectory()
path = sys.argv[1] if len(sys.argv) > 1 else str(Path(scratch.name, "prices.csv"))
if len(sys.argv) == 1:
    prices = dfot.datasets.load_pjm_prices()
    pd.DataFrame(prices.values, columns=prices.columns).to_csv(path, index=False)

lightning.seed_everything(0, verbose=False)
data = TableDataModule(path, batch_size=256, steps_per_epoch=50)
data.setup("fit")
validation_rows = torch.cat([rows for (rows,) in data.val_dataloader()])
test_rows = torch.cat([rows for (rows,) in data.test_dataloader()])
items = test_rows.shape[1]
oracle = dfot.oracles.TopK(max(1, items // 4), sense="min")

model = Rescaled(MLP(32, items, hidden=[128]), next(iter(data.train_dataloader())))
module = DistributionMatcher(model, dfot.DFLoss(oracle, realism=0.5), noise_dim=32, lr=0.02, decay_steps=400)
callbacks = [DFEvaluation(oracle), ModelCheckpoint(scratch.name + "/checkpoints", monitor="val_df_mmd_total")]
trainer = lightning.Trainer(
    max_steps=400, callbacks=callbacks, logger=False, enable_progress_bar=False, enable_model_summary=False
)
trainer.fit(module, data)
(scores,) = trainer.test(module, data, ckpt_path="best", verbose=False)
scratch.cleanup()

real_score = dfot.stats.decision_mmd(validation_rows, test_rows, oracle).item()
print(f"Decision MMD on the test rows: {scores['test_df_mmd']:.3f} for the sampler, {real_score:.3f} for real rows.")
real_cost_score = dfot.stats.cost_mmd(validation_rows, test_rows).item()
print(f"Cost MMD: {scores['test_df_cost_mmd']:.3f} for the sampler, {real_cost_score:.3f} for real rows.")

names = data.columns or range(items)
figure, ax = plt.subplots(figsize=(9.5, 3.2), layout="constrained")
ax.bar(names, 100 * oracle(test_rows).mean(0).numpy(), color="0.8", label="test rows")
ax.plot(names, 100 * oracle(module.sample(2000)).mean(0), "o", color="#d9730d", label="sampler")
ax.set(ylabel="among the cheapest (% of rows)")
ax.tick_params("x", rotation=90)
ax.legend()
figure.savefig("own_table.png")
plt.show()
