"""Algorithm 1 entry by entry, in probabilities, with the paper's names. It shares no code with the package."""

from itertools import product

import numpy as np


def cn(x, mean, variance):
    return np.exp(-(abs(x - mean) ** 2) / variance) / (np.pi * variance)


class Literal:
    """Unknowns are indexed [l, tap, i, j], and observations [l, o, j] with o = qN + n, in delay-time."""

    def __init__(self, y, codes, phi, tau_w, mixture, sigma2, levels, array, alpha, beta, sweeps):
        self.y, self.codes, self.phi, self.tau_w, self.sigma2, self.a = y, codes, phi, tau_w, sigma2, levels
        self.omega, self.mu, self.eta = mixture  # [k, u]
        self.alpha, self.beta, self.sweeps, self.array = alpha, beta, sweeps, array
        self.M, self.S, self.N, self.J = tau_w.shape
        self.w, self.g = np.zeros(tau_w.shape, complex), np.zeros(y.shape, complex)
        self.p_left = np.full((*tau_w.shape, len(levels)), 1 / len(levels))
        self.xi = np.full((self.S, self.N, self.J, 6), 0.5)
        self.entries = list(np.ndindex(tau_w.shape))

    def matrix(self, l, phi):
        c = np.zeros((self.y.shape[1], self.S * self.N), complex)
        for o, s, i in product(range(len(c)), range(self.S), range(self.N)):
            code = self.codes[s // self.M, o, (l - s) % self.M]
            c[o, s * self.N + i] = code * phi[s, o // self.N] * np.exp(2j * np.pi * o * i / self.N)
        return c

    def iterate(self):
        self.gamp()
        self.support()
        self.symbols()
        self.posteriors()
        self.update_phi()
        self.update_hyperparameters()

    def gamp(self):
        self.r, self.tau = np.zeros_like(self.w), np.zeros_like(self.tau_w)
        self.r_out, self.tau_out = np.zeros_like(self.y), np.zeros(self.y.shape)
        for l, j in product(range(self.M), range(self.J)):
            c, w = self.matrix(l, self.phi), self.w[l, :, :, j].ravel()
            tau_p = abs(c) ** 2 @ self.tau_w[l, :, :, j].ravel()
            p = c @ w - tau_p * self.g[l, :, j]
            self.tau_out[l, :, j] = tau_p * self.sigma2 / (tau_p + self.sigma2)
            self.r_out[l, :, j] = (tau_p * self.y[l, :, j] + self.sigma2 * p) / (tau_p + self.sigma2)
            tau_g = (tau_p - self.tau_out[l, :, j]) / tau_p**2
            self.g[l, :, j] = (self.r_out[l, :, j] - p) / tau_p
            tau = 1 / (tau_g @ abs(c) ** 2)
            self.tau[l, :, :, j] = tau.reshape(self.S, self.N)
            self.r[l, :, :, j] = (w + tau * (c.conj().T @ self.g[l, :, j])).reshape(self.S, self.N)

    def terms(self, e):
        """omega_k CN(r; mu_k a_m, tau + eta_k a_m^2) as [k, m], and CN(0; r, tau)."""
        omega, mu, eta = (x[:, e[1] // self.M, None] for x in (self.omega, self.mu, self.eta))
        return omega * cn(self.r[e], mu * self.a, self.tau[e] + eta * self.a**2), cn(0, self.r[e], self.tau[e])

    def neighbour(self, i, j, side):
        position, sizes = [i, j // self.array[0], j % self.array[0]], (self.N, self.array[1], self.array[0])
        position[side // 2] = (position[side // 2] + (1 if side % 2 else -1)) % sizes[side // 2]
        return position[0], position[1] * self.array[0] + position[2]

    def support(self):
        rho = np.zeros_like(self.tau)
        for e in self.entries:
            on, off = self.terms(e)
            rho[e] = (on * self.p_left[e]).sum() / (off + (on * self.p_left[e]).sum())
        alpha, beta = self.alpha, self.beta
        for _ in range(self.sweeps):
            old = self.xi.copy()
            for s, i, j, side in np.ndindex(old.shape):
                n = self.neighbour(i, j, side)
                if n != (i, j):
                    others = np.delete(old[s, *n], side ^ 1)
                    on = np.exp(-alpha) * rho[:, s, *n].prod() * others.prod()
                    off = np.exp(alpha) * (1 - rho[:, s, *n]).prod() * (1 - others).prod()
                    self.xi[s, i, j, side] = (np.exp(beta) * on + np.exp(-beta) * off) / (
                        2 * np.cosh(beta) * (on + off)
                    )
        self.zeta = np.zeros_like(rho)
        for l, s, i, j in self.entries:
            others = np.delete(rho[:, s, i, j], l)
            on = np.exp(-alpha) * others.prod() * self.xi[s, i, j].prod()
            off = np.exp(alpha) * (1 - others).prod() * (1 - self.xi[s, i, j]).prod()
            self.zeta[l, s, i, j] = on / (on + off)

    def symbol_of(self, e):
        return e[1] // self.M * self.M + (e[0] - e[1]) % self.M

    def symbols(self):
        p_right = {}
        for e in self.entries:
            on, off = self.terms(e)
            p = (1 - self.zeta[e]) * off + self.zeta[e] * on.sum(0)
            p_right[e] = p / p.sum()
        self.p = np.zeros((self.S, len(self.a)))
        for e in self.entries:
            p = np.prod([p_right[x] for x in self.entries if x != e and self.symbol_of(x) == self.symbol_of(e)], axis=0)
            self.p_left[e] = p / p.sum()
            self.p[self.symbol_of(e)] = p * p_right[e] / (p * p_right[e]).sum()

    def posteriors(self):
        self.h, self.tau_h, self.parts = np.zeros_like(self.w), np.zeros_like(self.tau), {}
        for e in self.entries:
            (on, off), r, tau, a = self.terms(e), self.r[e], self.tau[e], self.a
            mu, eta = (x[:, e[1] // self.M, None] for x in (self.mu, self.eta))
            rho_a = (on * self.p_left[e]).sum()
            chi = self.zeta[e] * rho_a / ((1 - self.zeta[e]) * off + self.zeta[e] * rho_a)
            weight = chi * on * self.p_left[e] / rho_a
            varphi_bar = 1 / (1 / (eta * a**2) + 1 / tau)
            theta_bar = varphi_bar * (mu / (eta * a) + r / tau)
            varphi = 1 / (1 / eta + a**2 / tau)
            theta = varphi * (mu / eta + r * a / tau)
            self.w[e], self.h[e] = (weight * theta_bar).sum(), (weight * theta).sum()
            self.tau_w[e] = (weight * (abs(theta_bar) ** 2 + varphi_bar)).sum() - abs(self.w[e]) ** 2
            self.tau_h[e] = (weight * (abs(theta) ** 2 + varphi)).sum() - abs(self.h[e]) ** 2
            self.parts[e] = weight, weight * theta, weight * (abs(theta - mu) ** 2 + varphi)

    def update_phi(self):
        d = np.kron(np.eye(self.S), np.ones((self.N, 1)))
        for q in range(self.phi.shape[1]):
            a, b, rows = self.sigma2 * np.eye(self.S), 0, slice(q * self.N, (q + 1) * self.N)
            for l in range(self.M):
                c, w = self.matrix(l, np.ones_like(self.phi))[rows], self.w[l].reshape(-1, self.J)
                v = np.diag(self.tau_w[l].sum(-1).ravel()) + w @ w.conj().T
                a = a + d.T @ ((c.conj().T @ c) * v.T) @ d
                b = b + d.T @ np.diag(c.conj().T @ self.y[l, rows] @ w.conj().T)
            solved = np.linalg.solve(a, b)
            self.phi[:, q] = solved / abs(solved)

    def update_hyperparameters(self):
        self.sigma2 = np.mean(abs(self.y - self.r_out) ** 2 + self.tau_out)
        for u in range(self.mu.shape[1]):
            own = [self.parts[e] for e in self.entries if e[1] // self.M == u]
            count, first, second = (np.sum(part, axis=(0, 2)) for part in zip(*own, strict=True))
            self.omega[:, u], self.mu[:, u], self.eta[:, u] = count / count.sum(), first / count, second / count


class LiteralInDoppler(Literal):
    """The same on the paper's own block-circulant matrix: codes [u, q, k, l], and o = qN + k in delay-Doppler."""

    def matrix(self, l, phi):
        c = np.zeros((self.y.shape[1], self.S * self.N), complex)
        for o, s, i in product(range(len(c)), range(self.S), range(self.N)):
            q, k = divmod(o, self.N)
            c[o, s * self.N + i] = self.codes[s // self.M, q, (k - i) % self.N, (l - s) % self.M] * phi[s, q]
        return c
