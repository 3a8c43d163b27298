"""A flow-matching model of cost vectors (Lipman et al., 2023): a strong baseline that never sees the decisions."""

import torch
from torch import Tensor, nn

# How the data are brought near a standard Gaussian first. The last also compresses their heavy tails.
COORDINATES = ("standardised", "whitened", "compressed and whitened")

_WIDTH = 256
_FREQUENCIES = 8  # The network sees the time through so many sines and as many cosines.
_SOLVER_STEPS = 32  # Midpoint steps from noise to a cost vector.
_LEAST_VARIANCE = 1e-6  # As a share of the mean one. Whitening must not blow up a direction that never varies.


class Flow(nn.Module):
    """Learns the velocity along straight lines from Gaussian noise, at time 0, to the data, at time 1."""

    def __init__(self, data: Tensor, coordinates: str) -> None:
        super().__init__()
        dim = data.shape[1]
        self._is_compressed = "compressed" in coordinates
        self._centre = data.median()
        self._typical_offset = (data - self._centre).abs().median()
        values = self._compressed(data)
        self._mean = values.mean(0)
        if "whitened" in coordinates:
            variances, directions = torch.linalg.eigh(values.double().T.cov())
            self._factors = (directions * variances.clamp(min=_LEAST_VARIANCE * variances.mean()).sqrt()).T.float()
        else:
            self._factors = values.std(0).diag()
        self._inverse_factors = self._factors.double().inverse().float()

        first = nn.Linear(dim + 2 * _FREQUENCIES, _WIDTH)
        second = nn.Linear(_WIDTH, _WIDTH)
        last = nn.Linear(_WIDTH, dim)
        # With torch's smaller default weights the network is nearly linear, and can stall at the Gaussian fit.
        nn.init.kaiming_normal_(first.weight)
        nn.init.kaiming_normal_(second.weight)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)

    def loss(self, costs: Tensor) -> Tensor:
        """The mean squared error of the velocity, at a random time on the way to each of `costs`."""
        end = (self._compressed(costs) - self._mean) @ self._inverse_factors
        start = torch.randn_like(end)
        time = torch.rand(len(end), 1)
        return (self._velocity(start.lerp(end, time), time) - (end - start)).square().mean()

    @torch.no_grad()
    def sample(self, count: int) -> Tensor:
        """Draw cost vectors."""
        points = torch.randn(count, len(self._mean))
        step = 1 / _SOLVER_STEPS
        for number in range(_SOLVER_STEPS):
            time = torch.full((count, 1), number * step)
            halfway = points + step / 2 * self._velocity(points, time)
            points += step * self._velocity(halfway, time + step / 2)
        values = self._mean + points @ self._factors
        return self._centre + self._typical_offset * values.sinh() if self._is_compressed else values

    def _compressed(self, costs: Tensor) -> Tensor:
        return ((costs - self._centre) / self._typical_offset).asinh() if self._is_compressed else costs

    def _velocity(self, points: Tensor, time: Tensor) -> Tensor:
        # This is exact for Gaussian data, so the network has only the rest to learn.
        gaussian = (2 * time - 1) / (time**2 + (1 - time) ** 2) * points
        angles = time * torch.arange(1, _FREQUENCIES + 1) * torch.pi / 2
        return gaussian + self.network(torch.cat([points, angles.sin(), angles.cos()], 1))
