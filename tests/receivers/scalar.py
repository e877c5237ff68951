"""The receivers' equations as a loop over one packet in NumPy, sharing no code with the package.

It keeps every matrix S[i] and forms R in full, and its CG is the textbook one.
"""

from itertools import combinations

import numpy as np


def conjugate_gradient(matrix, target, w, iterations):
    residual = direction = target - matrix @ w
    for _ in range(iterations):
        size = np.vdot(residual, residual).real
        if size < 1e-24 * np.vdot(target, target).real or size == 0:
            break
        alpha = size / np.vdot(direction, matrix @ direction).real
        w, residual = w + alpha * direction, residual - alpha * (matrix @ direction)
        direction = residual + np.vdot(residual, residual).real / size * direction
    return w


def receive(
    rule, r, pilots, signature, *, instants=3, symmetric=False, constraint="anchor", mu=0.1, lam=0.99,
    delta=10.0, iterations=5, mixing=None, switching=None, taps=None,
):  # fmt: skip
    """Return the soft outputs and the filter after each symbol."""
    pairs = list(combinations(range(instants), 2))
    code = r[0] if signature is None else signature
    w = anchor = code / np.linalg.norm(code)
    level = np.linalg.norm(r[0]) ** 2
    loading = delta * level / len(w)
    covariance, cross = {-1: loading * np.eye(len(w))}, [loading * w for _ in pairs]
    rho = np.array(mixing[1]) if mixing else np.ones(len(pairs))
    thresholds, differences = np.zeros(len(pairs)), [[] for _ in pairs]
    s, misses, soft, filters = [], [], [], []

    for i in range(len(r)):
        y = [np.vdot(w, r[i - k]) for k in range(min(i, 16) + 1)]
        if i == 0:
            soft.append(0.0)
            s.append(pilots[0] if len(pilots) else 1.0)
        else:
            reference = y[1]
            if taps and i >= len(taps):
                reference = sum(p * s[i - 1] * s[i - k] * y[k] for k, p in enumerate(taps, 1))
            z = (y[0] * np.conj(reference)).real
            a = 1.0 if z >= 0 else -1.0
            misses.append(abs(y[0] - a * reference) ** 2)
            soft.append(4 * z / np.average(misses, weights=0.98 ** np.arange(len(misses))[::-1]))
            s.append(pilots[i] if i < len(pilots) else a * s[i - 1])

        live = [(n, d, far) for n, (d, far) in enumerate(pairs) if far <= i]
        errors = {n: s[i - d] * y[far] - s[i - far] * y[d] for n, d, far in live}
        if mixing and len(live) == len(pairs) > 1:
            sizes = np.abs(list(errors.values()))
            rho = mixing[0] * rho + (1 - mixing[0]) * (sizes.sum() - sizes) / ((len(pairs) - 1) * sizes.sum())
        for n, d, far in live if switching else ():
            nu, keep, window = switching
            differences[n].append(abs(y[d]) ** 2 - abs(y[far]) ** 2)
            rms = np.sqrt(np.sum(np.square(differences[n][-window:])) / window)
            thresholds[n] = keep * thresholds[n] + (1 - keep) * nu * rms
            rho[n] = abs(differences[n][-1]) < thresholds[n]

        if rule == "nlms":
            energy = np.linalg.norm(r[i]) ** 2
            level = 0.99 * level + 0.01 * energy
            scale, g = max(level, energy / 8), np.zeros_like(w)
            for n, d, far in live:
                slope = s[i - far] * r[i - d]
                if symmetric:
                    slope = (slope - s[i - d] * r[i - far]) / 2
                g = g + rho[n] * slope * np.conj(errors[n]) / scale
            if constraint == "anchor" and signature is not None:
                w = w + mu * (g - anchor * np.vdot(anchor, g))
            elif constraint == "anchor":
                if i:
                    sighting = s[i] * s[i - 1] * (r[i] * np.conj(y[1]) + r[i - 1] * np.conj(y[0])) / 2
                    anchor = 0.99 * anchor + sighting / scale
                youth = 0.98**i
                g = g - (1 - youth) * anchor * np.vdot(anchor, g) / np.vdot(anchor, anchor)
                w = w + (mu + youth / (1 if mixing else len(pairs))) * g
                w = w + 0.3 * youth**4 * s[i] * r[i] / np.sqrt(scale)
                w = w / np.linalg.norm(w)
            else:
                w = (w + mu * g) / np.linalg.norm(w + mu * g)
        else:
            covariance[i] = lam * covariance[i - 1] + np.outer(r[i], r[i].conj())
            cross = [lam * t for t in cross]
            matrix = target = 0
            for n, d, far in live:
                new, part = r[i - d] * np.conj(y[far]), covariance[i - d]
                if symmetric:
                    new, part = (new + r[i - far] * np.conj(y[d])) / 2, (part + covariance[i - far]) / 2
                cross[n] = cross[n] + s[i - d] * s[i - far] * new
                matrix, target = matrix + rho[n] * part, target + rho[n] * cross[n]
            if np.any(matrix) and rule == "rls":
                w = np.linalg.solve(matrix, target)
            elif np.any(matrix):
                w = conjugate_gradient(matrix, target, w, iterations)
            w, cross = w / np.linalg.norm(w), [t / np.linalg.norm(w) for t in cross]
        filters.append(w)
    return np.array(soft), np.array(filters)


def rake(
    rule, r, pilots, signatures, *, instants=3, symmetric=False, mu=0.1, lam=0.99, delta=10.0, iterations=5,
    mixing=None, taps=None,
):  # fmt: skip
    """Return the soft outputs of an anchored receiver with the columns of `signatures`, and its last filters.

    It solves with Q and V in full, and neither whitens the filters nor reduces the pairs to D − 1 terms.
    """
    pairs, (chips, count) = list(combinations(range(instants), 2)), signatures.shape
    basis = np.linalg.qr(signatures)[0]
    level = np.linalg.norm(r[0]) ** 2
    matrix, covariance = delta * level / chips * np.eye(chips), 10 * level / chips * np.eye(count)
    w, solution, metric = basis, np.linalg.solve(matrix, basis), np.eye(count)
    rho = np.array(mixing[1]) if mixing else np.ones(len(pairs))
    s, misses, ratios, soft = [pilots[0]], [], [], [0.0]

    for i in range(len(r)):
        y = [w.conj().T @ r[i - k] for k in range(min(i, 16) + 1)]
        if i:
            reference = y[1]
            if taps and i >= len(taps):
                reference = sum(p * s[i - 1] * s[i - k] * y[k] for k, p in enumerate(taps, 1))
            z = np.vdot(reference, metric @ y[0]).real
            a = 1.0 if z >= 0 else -1.0
            misses.append(np.vdot(y[0] - a * reference, metric @ (y[0] - a * reference)).real / count)
            ages = 0.98 ** np.arange(len(misses))[::-1]
            ratios.append(4 * z / np.average(misses, weights=ages))
            mean = np.average(np.abs(ratios), weights=ages) / count
            soft.append(ratios[-1] * (mean / (mean + 2) if count > 1 else 1))
            s.append(pilots[i] if i < len(pilots) else a * s[i - 1])

        live = [(n, d, far) for n, (d, far) in enumerate(pairs) if far <= i]
        u = {n: s[i - d] * r[i - far] - s[i - far] * r[i - d] for n, d, far in live}
        errors = {n: w.conj().T @ u[n] for n in u}
        if mixing and len(live) == len(pairs) > 1:
            sizes = np.sqrt([np.vdot(e, e if rule == "nlms" else metric @ e).real for e in errors.values()])
            rho = mixing[0] * rho + (1 - mixing[0]) * (sizes.sum() - sizes) / ((len(pairs) - 1) * sizes.sum())

        if rule == "nlms":
            level = 0.99 * level + 0.01 * np.linalg.norm(r[i]) ** 2
            for n, d, far in live:
                slope = -u[n] / 2 if symmetric else s[i - far] * r[i - d]
                slope = slope - signatures @ np.linalg.pinv(signatures) @ slope
                w = w + mu / level * rho[n] * np.outer(slope, errors[n].conj())
            if i:
                covariance = 0.99 * covariance + np.outer(errors[0], errors[0].conj())
            metric = np.linalg.inv(covariance) * np.trace(covariance).real / count
            continue
        matrix = lam * matrix + sum(rho[n] * np.outer(u[n], u[n].conj()) for n in u)
        if rule == "rls":
            solution = np.linalg.solve(matrix, basis)
        else:
            sizes = np.diag(solution.conj().T @ basis) / np.diag(solution.conj().T @ matrix @ solution)
            columns = zip(basis.T, (sizes * solution).T, strict=True)
            solution = np.array([conjugate_gradient(matrix, c, x, iterations) for c, x in columns]).T
        w = solution / np.vdot(basis[:, 0], solution[:, 0])
        noise = w.conj().T @ matrix @ w
        metric = np.linalg.inv(noise) * noise[0, 0].real
    return np.array(soft), w


def conventional(rule, r, pilots, signature, *, mu=0.1, lam=0.99, delta=10.0, iterations=5):
    """Return the filter after each symbol."""
    level = np.linalg.norm(r[0]) ** 2
    w = signature / np.linalg.norm(signature) / np.sqrt(level)
    matrix = delta * level / len(w) * np.eye(len(w))
    target, filters = matrix @ w, []
    for i, row in enumerate(r):
        y, energy = np.vdot(w, row), np.linalg.norm(row) ** 2
        s = pilots[i] if i < len(pilots) else np.sign(y.real)
        level = 0.99 * level + 0.01 * energy
        matrix, target = lam * matrix + np.outer(row, row.conj()), lam * target + s * row
        if rule == "nlms":
            w = w + mu / max(level, energy / 8) * row * np.conj(s - y)
        else:
            w = (
                np.linalg.solve(matrix, target)
                if rule == "rls"
                else conjugate_gradient(matrix, target, w, iterations)
            )
        filters.append(w)
    return np.array(filters)
