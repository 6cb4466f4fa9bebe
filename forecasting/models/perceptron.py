"""Small multilayer perceptrons that predict all quantiles at once. scikit-learn's cannot minimize the pinball loss.

Each member has two ReLU layers and a linear path around them, with which it extrapolates where a forest cannot:

    h₁ = max(x W_first + b_first, 0)
    h₂ = max(h₁ W_second + b_second, 0)
    quantiles = h₂ W_last + b_last + x w_linear

The members are trained together, as arrays [member, input, output], each on its own subset of the rows.
"""

import numpy as np

from forecasting.arrays import Arrays, Floats, Ints, Mask
from forecasting.quantiles import LEVELS

HIDDEN_UNITS = 48
BATCH_SIZE = 96
LEARNING_RATE = 0.01
WARM_UP_UPDATES = 20
WEIGHT_DECAY = 1.0
INPUT_NOISE = 0.3
"""In standard deviations. Noise on the inputs regularizes the fit."""
INPUT_LIMIT = 5.0
"""In standard deviations. An absurd input must not give an absurd forecast."""
INITIAL_GAINS = {"first": 1.0, "second": 1.0, "last": 0.1}
"""By weight matrix: the standard deviation of its random start, times √inputs. Only these matrices decay."""


def fit(x: Floats, y: Floats, weight: Floats, training_rows: Mask, updates: int) -> Arrays:
    """Train with AdamW, at a learning rate that warms up and then falls linearly to zero.

    `training_rows` [member, row] flags the rows that a member learns from. They are drawn in proportion to `weight`.
    """
    rng = np.random.default_rng(0)
    # "centre" and "unit" standardize the target. They are stored with the weights.
    scaling = _input_scaling(x) | {"centre": np.asarray(np.median(y)), "unit": np.asarray(max(y.std(), 1e-9))}
    inputs = _standardize(scaling, x)
    target = ((y - scaling["centre"]) / scaling["unit"]).astype(np.float32)

    members = len(training_rows)
    feature_count = x.shape[1]
    flat_weights, weights = _zero_parameters(members, feature_count)
    flat_gradients, gradients = _zero_parameters(members, feature_count)
    flat_decay, decay = _zero_parameters(members, feature_count)
    for name, gain in INITIAL_GAINS.items():
        fan_in = weights[name].shape[1]
        weights[name][:] = rng.standard_normal(weights[name].shape) * gain / np.sqrt(fan_in)
        decay[name][:] = WEIGHT_DECAY
    weights["last_bias"][:] = np.quantile(target, LEVELS)

    batch_rows = np.stack(
        [rng.choice(len(y), (updates, BATCH_SIZE), p=weight * rows / weight[rows].sum()) for rows in training_rows]
    )
    # Each update takes a random window of one pool of noise, which is much cheaper than fresh draws.
    noise_pool = INPUT_NOISE * rng.standard_normal((8 * BATCH_SIZE, feature_count), dtype=np.float32)
    noise_offsets = rng.integers(7 * BATCH_SIZE, size=updates)

    first_moment = np.zeros_like(flat_weights)
    second_moment = np.zeros_like(flat_weights)
    for update, offset in enumerate(noise_offsets):
        rows = batch_rows[:, update]
        batch = inputs[rows] + noise_pool[offset : offset + BATCH_SIZE]
        _backpropagate(weights, batch, target[rows], gradients)
        # Adam with β₁ = 0.9 and β₂ = 0.99. Only the second moment is corrected for starting at zero.
        first_moment += 0.1 * (flat_gradients - first_moment)
        second_moment += 0.01 * (flat_gradients * flat_gradients - second_moment)
        gradient_size = np.sqrt(second_moment / (1 - 0.99 ** (update + 1))) + 1e-7
        rate = LEARNING_RATE * min((update + 1) / WARM_UP_UPDATES, 1 - update / updates)
        flat_weights -= rate * (first_moment / gradient_size + flat_decay * flat_weights)
    return weights | scaling


def predict(network: Arrays, x: Floats, member: Ints | None = None) -> Floats:
    """Return quantiles [row, level] as the mean of all members, or for each row from its `member` alone."""
    _, _, output = _forward(network, _standardize(network, x))
    by_member = np.sort(output.astype(float), axis=2)
    quantiles = by_member.mean(axis=0) if member is None else by_member[member, np.arange(len(x))]
    return quantiles * network["unit"] + network["centre"]


def _forward(weights: Arrays, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Return both hidden layers and the output, each [member, row, unit]."""
    first = np.maximum(x @ weights["first"] + weights["first_bias"], 0)
    second = np.maximum(first @ weights["second"] + weights["second_bias"], 0)
    return first, second, second @ weights["last"] + weights["last_bias"] + x @ weights["linear"]


_LEVELS = LEVELS.astype(np.float32)
_SUM_OVER_BATCH = np.ones((1, BATCH_SIZE), dtype=np.float32)


def _backpropagate(weights: Arrays, batch: Floats, target: Floats, gradients: Arrays) -> None:
    """Write the gradients of the batch's mean pinball loss into `gradients`."""
    first, second, output = _forward(weights, batch)
    # At level τ, the loss has the slope 1 − τ where the quantile is above the outcome, and −τ below it.
    d_output = ((output > target[:, :, None]) - _LEVELS) / BATCH_SIZE
    d_second = (d_output @ weights["last"].mT) * (second > 0)
    d_first = (d_second @ weights["second"].mT) * (first > 0)
    layers = (("first", batch, d_first), ("second", first, d_second), ("last", second, d_output))
    for name, layer_input, d_layer in layers:
        np.matmul(layer_input.mT, d_layer, out=gradients[name])
        np.matmul(_SUM_OVER_BATCH, d_layer, out=gradients[f"{name}_bias"])
    np.matmul(batch.mT, d_output.sum(axis=2, keepdims=True), out=gradients["linear"])


def _input_scaling(x: Floats) -> Arrays:
    """Find how to standardize inputs. Those that are mostly small and sometimes large, like rain, enter as roots."""
    skewed = (x.min(axis=0) >= 0) & (np.median(x, axis=0) < 0.6 * x.mean(axis=0))
    x = np.where(skewed, np.sqrt(np.abs(x)), x)
    deviation = x.std(axis=0)
    # An infinite spread turns a constant input into zero.
    return {"skewed": skewed, "mean": x.mean(axis=0), "spread": np.where(deviation > 1e-9, deviation, np.inf)}


def _standardize(scaling: Arrays, x: Floats) -> Floats:
    x = np.where(scaling["skewed"], np.sqrt(np.abs(x)), x)
    return np.clip((x - scaling["mean"]) / scaling["spread"], -INPUT_LIMIT, INPUT_LIMIT).astype(np.float32)


def _zero_parameters(members: int, feature_count: int) -> tuple[Floats, Arrays]:
    """Return one flat vector for the optimizer, and views of it as [member, input, output] for the layers."""
    shapes = {
        "first": (feature_count, HIDDEN_UNITS),
        "second": (HIDDEN_UNITS, HIDDEN_UNITS),
        "last": (HIDDEN_UNITS, len(LEVELS)),
        "linear": (feature_count, 1),
        "first_bias": (1, HIDDEN_UNITS),
        "second_bias": (1, HIDDEN_UNITS),
        "last_bias": (1, len(LEVELS)),
    }
    sizes = [members * inputs * outputs for inputs, outputs in shapes.values()]
    flat = np.zeros(sum(sizes), dtype=np.float32)
    pieces = np.split(flat, np.cumsum(sizes)[:-1])
    return flat, {name: piece.reshape(members, *shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}
