"""Three ways to make a random variable, each checked by a Kolmogorov-Smirnov test."""

import jax
import numpy as np
from scipy import stats

import jaxvr
from jaxvr import dist

N = 100_000


def main():
    laplace_key, normal_key, cauchy_key = jax.random.split(jax.random.key(0), 3)
    # Inversion: the quantile of a uniform.
    laplace = dist.Laplace().icdf(dist.Uniform(0, 1, N).sample(laplace_key))
    # Rejection: exp(−x²/2) is at most 2√e times the Laplace density.
    normal = dist.rejection_sample(normal_key, lambda x: -x * x / 2, dist.Laplace(), 0.5 + np.log(2), N)
    # Transformation: a ratio of normals.
    z = jax.random.normal(cauchy_key, (2, N))

    variance = jaxvr.sample_mean(laplace**2)
    print(f"Laplace variance {variance}  truth 2")
    print(f"acceptance rate  {normal.acceptance_rate:.4f}  truth 0.7602")
    samples = {"laplace": laplace, "norm": normal.samples, "cauchy": z[0] / z[1]}
    for law, sample in samples.items():
        print(f"{law:<8} Kolmogorov-Smirnov p-value {stats.kstest(sample, law).pvalue:.2f}")
    return samples, variance, normal


if __name__ == "__main__":
    main()
