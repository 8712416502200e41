"""Four of the zoo's models in NumPyro, each in several parameterisations. numpyro_peer.py runs this file.

    python numpyro_models.py ZOO MODEL VARIANT SEED OUT.npz

It imports nothing of ours, so that JAX can have an environment of its own.
"""

import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.infer import NUTS, init_to_median

N_CHAINS, N_WARMUP, N_DRAWS = 4, 300, 1000
numpyro.enable_x64()


def normal(name, size, scale=1.0, mean=0.0):
    return numpyro.sample(name, dist.Normal(mean, scale).expand([size]).to_event(1))


def partly_centred(name, size, scale, centring, mean=0.0):
    """Normal values, sampled as they are at a centring of 1, and as standard normals at 0."""
    return mean + scale ** (1 - centring) * (normal(name, size, scale**centring, centring * mean) - centring * mean)


def keep(*parts):
    numpyro.deterministic("parameters", jnp.concatenate([jnp.ravel(part) for part in parts]))


def scaled_spectrum(laplacian):
    """The eigenvectors of a connected graph's scaled ICAR, and their variances. The constant comes first."""
    values, vectors = np.linalg.eigh(laplacian)
    variances = np.append(0.0, 1 / values[1:])
    return vectors, variances / np.exp(np.log(vectors**2 @ variances).mean())


def toenail(folder, centring):
    """A patient's effect is centred on the intercept and the treatment, which are constant within the patient."""
    data = pd.read_csv(folder / "data.csv")
    patient, month, y = pd.factorize(data.patient)[0], data.month.to_numpy(), data.severe.to_numpy(float)
    treated, treated_months = data.groupby(patient).terbinafine.first().to_numpy(), data.terbinafine.to_numpy() * month

    def model():
        beta, sigma = normal("beta", 4, 10.0), numpyro.sample("sigma", dist.HalfNormal(5.0))
        mean = beta[0] + beta[1] * treated
        level = partly_centred("field", len(treated), sigma, centring, mean)
        eta = level[patient] + beta[2] * month + beta[3] * treated_months
        numpyro.factor("y", jnp.sum(y * eta - jax.nn.softplus(eta)))
        keep(beta, sigma, level - mean)

    return model, ("beta", "sigma")


def lip(folder, centring):
    """The two parts of BYM2 are merged in the graph's eigenvectors, which halves the parameters."""
    data, edges = pd.read_csv(folder / "data.csv"), pd.read_csv(folder / "edges.csv")
    first, second = (pd.Index(data.district).get_indexer(edges[column]) for column in edges)
    links = np.zeros((len(data),) * 2)
    links[first, second] = links[second, first] = 1
    joined, vectors, variances = np.flatnonzero(links.any(axis=1)), np.eye(len(data)), np.ones(len(data))
    block = np.ix_(joined, joined)
    vectors[block], variances[joined] = scaled_spectrum((np.diag(links.sum(axis=1)) - links)[block])
    y, offset, outdoor = data.observed.to_numpy(), np.log(data.expected.to_numpy()), data.outdoor.to_numpy()

    def model():
        beta, sigma = normal("beta", 2, 10.0), numpyro.sample("sigma", dist.Exponential(-np.log(0.01)))
        mixing = numpyro.sample("mixing", dist.Beta(0.5, 0.5))
        sd = sigma * jnp.sqrt(mixing * variances + 1 - mixing)
        field = vectors @ partly_centred("field", len(y), sd, centring)
        eta = offset + beta[0] + beta[1] * outdoor + field
        numpyro.factor("y", jnp.sum(y * eta - jnp.exp(eta)))
        keep(beta, sigma, mixing, field)

    return model, ("beta", "sigma", "mixing")


def trees(folder, centring):
    """The lattice's eigenvectors are products of cosines, so two small matrices give the field.

    `centring` is that of the 50 smoothest, which the 50 counts inform. None samples the cells themselves.
    """
    cells = pd.read_csv(folder / "cells.csv").sort_values(["row", "column"])
    y = pd.read_csv(folder / "data.csv").sort_values("region").trees.to_numpy()
    design, region = cells[["elevation", "gradient"]].to_numpy(), cells.region.to_numpy().reshape(20, 40)[::4, ::4]
    paths = [np.linalg.eigh(np.diff(np.eye(size)) @ np.diff(np.eye(size)).T) for size in (20, 40)]
    variances = np.append(0.0, 1 / np.add.outer(paths[0][0], paths[1][0]).ravel()[1:])
    scale = np.exp(np.log(paths[0][1] ** 2 @ variances.reshape(20, 40) @ paths[1][1].T ** 2).mean())
    is_smooth = np.outer(np.arange(20) < 5, np.arange(40) < 10).ravel()[1:]

    def model():
        beta, sigma = normal("beta", 3, 10.0), numpyro.sample("sigma", dist.Exponential(-np.log(0.05) / 2))
        if centring is None:
            raw = numpyro.sample("field", dist.ImproperUniform(dist.constraints.real, (), (20, 40)))
            squares = jnp.sum(jnp.diff(raw, axis=0) ** 2) + jnp.sum(jnp.diff(raw, axis=1) ** 2)
            numpyro.factor("prior", -0.5 * scale * squares / sigma**2 - 799 * jnp.log(sigma) - 50 * raw.mean() ** 2)
            field = raw - raw.mean()
        else:
            waves = partly_centred("field", 799, sigma, centring * is_smooth) * np.sqrt(variances[1:] / scale)
            field = paths[0][1] @ jnp.append(0.0, waves).reshape(20, 40) @ paths[1][1].T
        rate = jnp.exp(beta[0] + (design @ beta[1:]).reshape(20, 40) + field)
        total = rate.reshape(5, 4, 10, 4).sum(axis=(1, 3))
        numpyro.factor("y", jnp.sum(y[region] * jnp.log(total) - total))
        keep(beta, sigma, field)

    return model, ("beta", "sigma")


def sp500(folder, way):
    """The field comes from its innovations by a loop or by a Fourier convolution, or is sampled itself."""
    squares = pd.read_csv(folder / "data.csv").change.to_numpy() ** 2
    size = len(squares)

    def model():
        beta, sigma = normal("beta", 1, 10.0), numpyro.sample("sigma", dist.HalfNormal(2.5))
        rho = 2 * numpyro.sample("share", dist.Beta(20.0, 1.5)) - 1
        sd = sigma * jnp.append(1.0, jnp.full(size - 1, jnp.sqrt(1 - rho**2)))
        if way == "centred":
            field = numpyro.sample("field", dist.ImproperUniform(dist.constraints.real, (), (size,)))
            numpyro.factor("prior", dist.Normal(rho * jnp.append(0.0, field[:-1]), sd).log_prob(field).sum())
        elif way == "loop":
            field = jax.lax.scan(lambda last, new: (rho * last + new,) * 2, 0.0, sd * normal("field", size))[1]
        else:
            spectra = (jnp.fft.rfft(part, 1024) for part in (rho ** np.arange(size), sd * normal("field", size)))
            field = jnp.fft.irfft(jnp.multiply(*spectra))[:size]
        numpyro.factor("y", -0.5 * jnp.sum(beta + field + squares * jnp.exp(-beta - field)))
        keep(beta, sigma, rho, field)

    return model, ("beta", "sigma", "share")


def start(site):
    """Near the priors' medians, and near zero for the field and the coefficients."""
    if site["type"] == "sample" and site["name"] in ("field", "beta"):
        return 0.1 * jax.random.normal(site["kwargs"]["rng_key"], site["fn"].shape())
    return init_to_median(site)


def run(model, dense, seed):
    """Each chain's parameters, and the CPU seconds and gradients of warm-up and sampling, once compiled."""
    kernel = NUTS(model, dense_mass=dense, init_strategy=partial(start))
    states = [kernel.init(key, N_WARMUP, None, (), {}) for key in jax.random.split(jax.random.key(seed), N_CHAINS)]

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=N_WARMUP + N_DRAWS)[1]).lower(states[0]).compile()
    began = time.process_time()
    chains = [jax.block_until_ready(chain(state)) for state in states]
    seconds = time.process_time() - began
    constrain = jax.jit(jax.vmap(kernel.postprocess_fn((), {})))
    draws = [constrain(z)["parameters"][N_WARMUP:] for z, _ in chains]
    return {"draws": np.array(draws), "seconds": seconds, "gradients": sum(int(steps.sum()) for _, steps in chains)}


if __name__ == "__main__":
    zoo, name, variant, seed, out = sys.argv[1:]
    form, metric = variant.split("/")
    form = None if form == "cells" else form if form.isalpha() else float(form)
    model, few = {f.__name__: f for f in (toenail, lip, trees, sp500)}[name](Path(zoo, name), form)
    np.savez(out, **run(model, {"diagonal": False, "block": [few], "dense": True}[metric], int(seed)))
