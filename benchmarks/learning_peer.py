"""A probabilistic movement primitive (Paraschos and others, 2013), to compare with."""

import numpy as np


class ProMP:
    """A Gaussian over the weights of radial basis functions, for paths (n, samples, axes)."""

    def __init__(self, paths, bases=20):
        self.centres = np.linspace(-1 / bases, 1 + 1 / bases, bases)
        basis = self.basis(np.linspace(0, 1, paths.shape[1]))
        self.weights = np.linalg.solve(basis.T @ basis + 1e-9 * np.eye(bases), basis.T @ paths)

    def basis(self, phases):
        heights = np.exp(-0.5 * ((phases[:, None] - self.centres) / np.diff(self.centres)[0]) ** 2)
        return heights / heights.sum(axis=1, keepdims=True)

    def mean(self, phases):
        return self.basis(phases) @ self.weights.mean(axis=0)

    def conditioned(self, phase, seen, later, noise=3e-4):
        """The means at the phase `later`, given each of the positions `seen` at `phase`."""
        then, there = np.moveaxis(self.basis(np.array([phase, later])) @ self.weights, 1, 0)
        size, covariance = then.shape[1], np.cov(then.T, there.T)
        own = covariance[:size, :size] + noise**2 * np.eye(size)
        gain = np.linalg.solve(own, covariance[:size, size:])
        return there.mean(axis=0) + (seen - then.mean(axis=0)) @ gain
