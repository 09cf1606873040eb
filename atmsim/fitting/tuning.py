"""Tuning a reversible MMPP until it needs the same link capacities as a trace.

Time is counted in mean gaps throughout, so every chain here has a mean rate of 1.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import exprel, softmax

from atmsim.fitting.sharing import Sharing
from atmsim.kernels import Array
from atmsim.queueing.diffusion import Chain, Gradient, Ports

_OPTIMISM_COSTS = 1.3  # a link that is too small is worse than one that is too large
_LARGE_ERROR = 0.04  # errors past this count ever more, so that no point is left far off
_HOPELESS_ERROR = 0.2  # past this they count ever less, so that one cannot spoil the rest
_DISPERSION_WEIGHT = 0.03
_SMOOTHNESS_COSTS = 3  # as many copies of a model that is too smooth need too little
_NOISE_WEIGHT = 0.4
_ELASTICITY = 0.15  # a typical relative change in capacity for a relative change in loss


class Aim(NamedTuple):
    """What a trace needs, and how it varies."""

    buffers: Array
    targets: Array
    capacities: Array
    weights: Array
    widths: Array  # of the bins for each index of dispersion
    dispersions: Array
    cells: int
    fastest: float  # speed at which two states may mix
    sharing: Sharing | None = None  # how many copies of it fit on some links
    highest_rate: float = np.inf  # that a state may have

    @property
    def longest_memory(self) -> float:
        """A model that is slower has too few busy periods in the trace's length."""
        return self.cells / 8


class Tuned(NamedTuple):
    chain: Chain
    errors: Array  # the logarithm of its capacity over the trace's, at each point
    cost: float


def _unpack(vectors: Array, states: int) -> Chain:
    """Chains from logarithms: of each share, each rate, and each pair's speed of mixing."""
    shares = softmax(vectors[..., :states], axis=-1)
    rates = np.exp(vectors[..., states : 2 * states])
    speeds = np.zeros((*vectors.shape[:-1], states, states))
    speeds[..., *np.triu_indices(states, 1)] = np.exp(vectors[..., 2 * states :])
    pairs = 1 / (1 / shares[..., None] + 1 / shares[..., None, :])
    return Chain(shares, (speeds + speeds.mT) * pairs, rates / (shares * rates).sum(-1)[..., None])


def _pack(shares: Array, rates: Array, speeds: Array) -> Array:
    return np.log(np.concatenate([shares, rates, speeds[np.triu_indices(len(rates), 1)]]))


def _speeds(chain: Chain) -> Array:
    return chain.flows * (1 / chain.shares[:, None] + 1 / chain.shares)


class _Problem:
    def __init__(self, aim: Aim, states: int) -> None:
        self.aim, self.states = aim, states
        self.logs = np.log(aim.capacities)  # the model's capacities, kept as the next first guess
        self.slopes = Gradient(
            *(np.ones((len(self.logs), *[states] * rank)) for rank in (0, 0, 1, 2))
        )

    def errors(self, chain: Chain) -> Array:
        """Solve for the model's capacity at each point, by Newton's method inside a bracket."""
        aim = self.aim
        low, high = np.log1p(-aim.targets), np.full(len(self.logs), np.log(3 * chain.rates.max()))
        self.logs = np.clip(self.logs, low + 1e-5, high - 1e-5)
        open_ = np.arange(len(low))
        for _ in range(30):
            here = self.logs[open_]
            found = Ports(chain, np.exp(here), aim.buffers[open_]).gradient()
            for kept, new in zip(self.slopes, found, strict=True):
                kept[open_] = new
            excess = np.log(found.loss / aim.targets[open_])
            low[open_] = np.where(excess > 0, here, low[open_])
            high[open_] = np.where(excess > 0, high[open_], here)
            there = here - excess * found.loss / np.minimum(
                found.by_capacity * np.exp(here), -1e-30
            )
            inside = (low[open_] <= there) & (there <= high[open_]) & (np.abs(excess) < 12)
            self.logs[open_] = np.where(inside, there, (low + high)[open_] / 2)
            open_ = open_[~inside | (np.abs(excess) > 0.05)]
            if not len(open_):
                break
        return self.logs - np.log(aim.capacities)

    def _shaped(self, errors: Array, weights: Array) -> Array:
        errors = errors * weights * np.where(errors.real < 0, _OPTIMISM_COSTS, 1)
        large, hopeless = (1 + (errors / size) ** 2 for size in (_LARGE_ERROR, _HOPELESS_ERROR))
        return errors * large**0.25 / hopeless**0.5

    def _variation(self, chain: Chain) -> Array:
        """Residuals that choose among the many chains that need the same capacities."""
        aim, roots = self.aim, np.sqrt(chain.shares)
        laplacian = np.eye(self.states) * chain.flows.sum(-1)[..., None] - chain.flows
        decays, modes = np.linalg.eigh(laplacian / roots[..., None] / roots[..., None, :])
        decays, modes = np.maximum(decays[..., 1:], 1e-300), modes[..., 1:] * roots[..., None]
        rates = chain.rates[..., None, :]

        # Dispersion decides how copies of the source add up.
        spans = np.maximum(decays[..., None] * aim.widths, 1e-6)
        indices = (
            1 + 2 * aim.widths * ((rates @ modes) ** 2 @ ((1 - exprel(-spans)) / spans))[..., 0, :]
        )
        apart = np.log((indices + 1) / (np.maximum(aim.dispersions, 1) + 1))
        apart *= np.where(apart < 0, _SMOOTHNESS_COSTS, 1)

        # Loss that hangs on a rare, long state makes every simulation of the model noisy. This is
        # the standard error of the capacity in a long run, taking the rate in excess of it as lost.
        central = aim.weights >= 1
        excess = 0.05 * np.logaddexp(0, (rates - aim.capacities[central, None]) / 0.05)
        variance = 2 * (excess @ modes) ** 2 @ (1 / decays)[..., None] / max(2 * aim.cells, 1e7)
        noise = _ELASTICITY * np.sqrt(variance[..., 0]) / aim.targets[central]

        slow = np.maximum(-np.log(decays[..., :1] * aim.longest_memory), 0)
        fast = np.log1p(chain.flows.sum((-1, -2)))[..., None]  # changes of state for each cell
        high = np.maximum(np.log(chain.rates / (2 * aim.capacities.max())), 0)
        parts = (
            _DISPERSION_WEIGHT * apart,
            _NOISE_WEIGHT * noise,
            0.1 * slow,
            0.1 * fast,
            0.1 * high,
            np.maximum(np.log(chain.rates / aim.highest_rate + 1e-300), 0),
        )
        return np.concatenate(parts, axis=-1)

    def residuals(self, vector: Array) -> Array:
        chain = _unpack(vector, self.states)
        parts = [self._shaped(self.errors(chain), self.aim.weights), self._variation(chain)]
        if sharing := self.aim.sharing:
            self.shared = sharing.errors(chain)
            parts.append(self._shaped(self.shared.errors, sharing.weights))
        return np.concatenate(parts)

    def jacobian(self, vector: Array) -> Array:
        """At the vector that `residuals` last saw, as SciPy always asks."""
        step = 1e-5
        nearby = _unpack(vector + step * np.eye(len(vector) + 1, len(vector), -1), self.states)
        generators = (nearby.flows / nearby.shares[..., None]).reshape(len(vector) + 1, -1)
        rates, generators, variation = (
            (values[1:] - values[0]).T / step
            for values in (nearby.rates, generators, self._variation(nearby))
        )
        slopes, errors = self.slopes, self.logs - np.log(self.aim.capacities)
        lost = slopes.by_rates @ rates + slopes.by_generator.reshape(len(errors), -1) @ generators
        shaping = self._shaped(errors + 1e-30j, self.aim.weights).imag / 1e-30
        scale = shaping / -np.minimum(slopes.by_capacity * np.exp(self.logs), -1e-30)
        rows = [lost * scale[:, None], variation]
        if sharing := self.aim.sharing:
            shaping = self._shaped(self.shared.errors + 1e-30j, sharing.weights).imag / 1e-30
            rows.append(shaping[:, None] * self.shared.changes(nearby) / step)
        return np.vstack(rows)

    def tune(self, vector: Array, steps: int) -> Tuned:
        states, pairs = self.states, len(vector) - 2 * self.states
        busiest, slowest = self.aim.capacities.max(), 1e-3 / self.aim.longest_memory
        least, most = (
            np.repeat(np.log(bounds), [states, states, pairs])
            for bounds in (
                [1e-8, 1e-4, slowest],
                [10, 30 * busiest, max(self.aim.fastest, 10 * slowest)],
            )
        )
        start = np.clip(vector, least + 0.01, most - 0.01)
        # Measured from the start, SciPy's first trust region has a radius of 1.
        found = least_squares(
            lambda move: self.residuals(start + move),
            np.zeros(len(start)),
            lambda move: self.jacobian(start + move),
            bounds=(least - start, most - start),
            max_nfev=steps,
            ftol=1e-3,
            gtol=1e-7,
        )
        chain = _unpack(start + found.x, states)
        return Tuned(chain, self.errors(chain), found.cost)


def _with_burst(chain: Chain, aim: Aim, point: int) -> Chain:
    """One more state, whose bursts just overflow the buffer at one point."""
    capacity = max(aim.capacities[point], 1)
    rate, share = 1.4 * capacity, min(3 * aim.targets[point] / capacity, 0.3)
    speed = 0.4 * capacity / aim.buffers[point]
    return _extended(
        chain,
        np.append(chain.shares * (1 - share), share),
        np.append(chain.rates, rate),
        speed * chain.shares,
    )


def _with_split(chain: Chain, state: int, speed: float, apart: float) -> Chain:
    """One state as two, faster and slower by this share, that mix at this speed."""
    shares, rates = np.append(chain.shares, 0), np.append(chain.rates, 0)
    shares[[state, -1]] = shares[state] / 2
    rates[[state, -1]] = rates[state] * np.array([1 - apart, 1 + apart])
    links = _speeds(chain)[state]
    links[state] = speed
    return _extended(chain, shares, rates, links)


def _extended(chain: Chain, shares: Array, rates: Array, links: Array) -> Chain:
    speeds = np.pad(_speeds(chain), (0, 1))
    speeds[:-1, -1] = links
    return _unpack(_pack(shares, rates, speeds), len(rates))


def _grown(chain: Chain, aim: Aim, best: Tuned, random: np.random.Generator) -> Chain:
    """One more state, for a point that is drawn by how far off the best chain is there."""
    need = (best.errors * aim.weights) ** 2 + 1e-12
    if (sharing := aim.sharing) and len(best.chain.rates) > 1:
        too_many = np.minimum(sharing.errors(best.chain).errors, 0)
        need = np.append(need, (too_many * sharing.weights) ** 2)
    point, own = random.choice(len(need), p=need / need.sum()), len(aim.buffers)
    if point < own and random.random() < (0.7 if best.errors[point] < 0 else 0.3):
        return _with_burst(chain, aim, point)
    cells = chain.shares * (chain.rates + 0.3)
    state = random.choice(len(cells), p=cells / cells.sum())
    if sharing and point >= own:
        return _with_split(chain, state, 1 / sharing.decisive[point - own], 0.9)
    return _with_split(chain, state, 1 / aim.buffers[point], 0.2)


def ladder(
    aim: Aim, sizes: Sequence[int], tries: int, start: Tuned | None = None
) -> Iterator[Tuned]:
    """Ever larger chains. Each is the one before, with states added where it fell short."""
    random = np.random.default_rng(0)
    poisson = Chain(np.ones(1), np.zeros((1, 1)), np.ones(1))
    best = start or Tuned(poisson, -np.log(aim.capacities), np.inf)
    for states in sizes:
        trials = []
        for _ in range(tries if states < 10 else (tries + 1) // 2):
            chain = best.chain
            while len(chain.rates) < states:
                chain = _grown(chain, aim, best, random)
            trials.append(retuned(aim, chain, 12))
        best = retuned(aim, min(trials, key=lambda trial: trial.cost).chain, 40)
        yield best


def retuned(aim: Aim, chain: Chain, steps: int) -> Tuned:
    return _Problem(aim, len(chain.rates)).tune(
        _pack(chain.shares, chain.rates, _speeds(chain)), steps
    )
