# mypy: ignore-errors
# ruff: noqa
"""The adaptive method in NumPy, until its kernel is compiled."""
import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
K = dict(b0=0.0025, share=0.02, dshare=0.005, hold=50, fade=0.93, kappa=3.0, drift=1e-8, lam=0.9995, caution=2.0, theta=0.7, mu=0.1,
  amin=0.03, cap=0.03, surprise=12, ridge=1e-3, common=0.3, margin=12, mem=0.99, thr=4, fast=0.97, move=0.0, prior=1.0, beta=0.98, peak=0.006, ug=1.25, blind=0.3, slope=0.0, effort=0.002, k2=.1, zz=9, ph=1, pin=.003, big=.2, tail=0.0)
REM = np.array([0, 0.4, 0.65, 0.8, 0.89, 0.94, 0.965, 0.98])
ND = 11
class Draft:
    def __init__(s, setup, st, w, move, learnt):
        n, m = s.n, s.m = setup.n, setup.m
        s.w = w / w.sum(); s.move = move; s.vt = setup.v_target_pu; s.period = setup.period_s
        s.rating = np.maximum(np.maximum(setup.q_max_kvar, -setup.q_min_kvar), 1e-9)
        s.cap = np.inf if st.max_probe_kvar is None else st.max_probe_kvar; s.qc = st.q_cost_pu2
        s.rng = np.random.default_rng(setup.seed); s.health = np.zeros(3)
        s.S = np.zeros((n, m)); s.H = np.zeros((m, m)); s.P = np.zeros((m, m))
        s.vb = s.vt.copy(); s.last = np.zeros(n); s.missed = np.full(n, np.inf); s.owed = np.zeros(n); s.rp = np.zeros(n); s.e = np.zeros(n)
        for k in "u c x xt p nextp anchor stall mom mom2 g src".split(): setattr(s, k, np.zeros(m))
        s.ceil = np.full(m, np.inf); s.floor = -s.ceil
        s.hist = np.zeros((ND, m)); s.bank = np.zeros((len(REM), ND, m)); s.wt, s.cross, s.power = np.zeros((3, len(REM), ND)); s.h = (0, 0); s.uu = 0.
        s.k = 0; s.t = 0; s.ranging = True; s.level = min(1 / m, 0.01 * s.rating.max()); s.noisepk = 0; s.sign = 1
        s.var = 1e-10; s.varn = 0; s.gvar = 0; s.alpha = 0.5; s.cur = 1.0; s.hold = K["hold"] + 2 * m; s.gap = s.speed = 0.; s.due = 0; s.pace = 1; s.b2 = 0
        s.reach = np.inf; s.ones = np.zeros(m); s.sw = 0; s.al = s.tm = s.ut = 0; s.drop = 0
        if learnt is not None:
            for k, sh in (("sensitivities_pu_per_kvar", (n, m)), ("covariance_pu2_per_kvar2", (m, m))):
                if k not in learnt or np.shape(learnt[k]) != sh or not np.isfinite(learnt[k]).all(): raise ValueError(f"{k} must be finite with shape {sh}")
            s.S = np.array(learnt["sensitivities_pu_per_kvar"]); s.H = s.S.T @ (s.w[:, None] * s.S); s.ones = s.w @ s.S
            s.P = np.array(learnt["covariance_pu2_per_kvar2"]) + 1e-3 * np.diag(np.diag(s.H)); s.ranging = False; s.cur = 0; s.hold = 0; s.var = 1e-6; s.missed[:] = 99
    def step(s, t, v, q, lo, hi):
        z = s.rng.random(s.m + 1) ; z = np.where(z < .5, -1., 1.)
        el = int(min(max(round((t - s.t) / s.period), 1), 50)) if s.k else 1; s.t = t; s.k += 1
        rep = np.isfinite(q); s.blind = not rep.all()
        src = np.where(rep & (not s.blind), q, s.u)
        for _ in range(min(el, ND)): s.hist[1:] = s.hist[:-1].copy(); s.hist[0] = src
        d = (1 - REM ** el)[:, None, None] * (s.hist - s.bank); s.bank += d
        s.wt += d @ (np.maximum(s.ones, 0) + np.sqrt(np.diag(s.P)) if not s.ranging else np.ones(s.m))
        x = np.where(rep & s.blind, q, s.bank[s.h]); dx = x - s.x; s.x = x
        if s.k > 1: s.xt += dx
        ok = (v > .5) & (v < 1.5)
        if s.ranging: want = s.range(v, ok, lo, hi)
        if not s.ranging:
            s.watch(dx, rep, el)
            if s.learn(v, ok, el):
                s.control(lo, hi); s.probe(z, lo, hi)
            want = s.c + s.p
            tol = s.tol()
            want = np.where((s.c >= s.ceil) & (s.g < 0), s.ceil + 2 * tol, np.where((s.c <= s.floor) & (s.g > 0), s.floor - 2 * tol, want))
        s.u = np.clip(np.clip(want, s.u - s.move, s.u + s.move), lo, hi)
        return s.u
    def tol(s): return np.minimum(0.02 * s.rating, 5e-4 / np.sqrt(np.diag(s.H) + np.diag(s.P)))
    def range(s, v, ok, lo, hi):
        new = ok & (s.missed > 0); s.vb[new] = v[new]; s.missed[new] = 0
        if not ok.any(): return s.u
        dv = np.where(ok, v - s.vb, 0); pk = np.abs(dv).max(); err = s.w @ np.where(ok, s.vt - v, 0)
        ch = np.where(ok & ~new, v - s.last, 0); s.last = np.where(ok, v, s.last); cp = np.abs(ch).max(); worst = np.abs(np.where(ok, s.vt - v, 0)).max()
        s.al += 1
        if s.al == 1: s.sign = 1 if err >= 0 else -1; s.w0 = worst
        noise = s.noisepk
        if cp > 0: s.varn += 1; s.noisepk += (cp - s.noisepk) / s.varn; s.var += (s.w @ ch**2 / 2 - s.var) / s.varn
        ut = s.ut = s.ut * .5 + s.w @ ch; wg = 1
        s.cross += ut * s.wt; s.power += s.wt**2; s.wt *= .5
        side = np.where((hi if s.sign > 0 else -lo) > 0, s.sign, -s.sign)
        if s.tm:
            s.tm += 1
            if s.tm < 32: return side * s.level * (8 <= s.tm < 12 or s.tm >= 20)
            fit = s.cross**2 / (s.power + 1e-300); s.h = np.unravel_index(fit.argmax(), fit.shape); s.x = s.bank[s.h].copy(); s.xt = s.x.copy()
        if s.al > 2:
            room = np.maximum(hi, -lo).max()
            if room <= 0: return s.u
            thr = max(0.003, min(4 * noise, 0.02), min(0.2 * s.w0, 0.015) * (worst < s.w0))
            if s.tm or (pk > thr and (s.varn > 2 or pk > 0.01)) or worst - s.w0 > max(0.003, min(3 * noise, 0.02)) + 0.005 * (s.varn <= 2) or s.level > 4 * room or (s.level > s.cap and err * s.sign <= 0):
                if s.blind and not s.tm: s.tm = 1; return side * 0.
                s.cross[:] = 0; s.power[:] = 0; s.wt[:] = 0
                size = max(np.linalg.norm(s.xt), s.level * 1e-3)
                s.P = np.eye(s.m) * K["prior"] * (s.w @ dv**2 + s.var) / size**2
                s.reach = max(np.abs(s.xt).max(), s.level/4); s.ranging = False; s.c = s.x.copy(); s.varn = 2; s.var = max(s.var, 1e-10)
                return s.u
            s.level *= K["ug"] if s.blind else min(max(4 * np.abs(s.xt).max() / s.level, 1.05), 2)
        side = np.where((hi if s.sign > 0 else -lo) > 0, s.sign, -s.sign)
        return side * s.level
    def watch(s, dx, rep, el):
        tol = s.tol(); gap = s.u - s.x
        s.ceil[s.x > s.ceil + tol] = np.inf; s.floor[s.x < s.floor - tol] = -np.inf
        stalled = rep & (np.abs(gap) > tol) & ((s.x - s.anchor) * np.sign(gap) < 0.05 * np.abs(gap)) & (np.abs(s.x - s.anchor) < np.abs(gap))
        s.stall = np.where(stalled, s.stall + 1, 0); s.anchor = np.where(stalled, s.anchor, s.x)
        b = s.stall > 15
        s.ceil = np.where(b & (gap > 0), s.x, s.ceil); s.floor = np.where(b & (gap < 0), s.x, s.floor); s.floor = np.minimum(s.floor, s.ceil)
        f = np.isinf(s.ceil) & np.isinf(s.floor)
        a, b = (np.abs(gap) / tol)[f].sum(), (np.abs(dx) / tol)[f].sum() / el
        s.gap = .97 * s.gap + a; s.speed = .97 * s.speed + b
        s.pace = 1 + min(s.gap / (s.speed + 1e-12), 30)
    def learn(s, v, ok, el):
        pred = s.S @ s.xt
        s.owed = np.where(v == s.last, s.owed + pred**2, 0); s.last = v.copy()
        ok = ok & (s.owed < 1e-5)
        back = ok & (s.missed > 10); first = (ok & np.isinf(s.missed)).any()
        s.vb[back] = (v - pred)[back]; s.missed = np.where(ok, 0, s.missed + 1)
        r = np.where(ok, v - s.vb - pred, 0); wr = s.w * r; live = s.w @ (ok & ~back)
        r2 = wr @ r; res = r2 / max(live, 1e-12)
        Px = s.P @ s.xt; xPx = s.xt @ Px
        jump = res > K["surprise"] * (s.var + xPx)
        R = res if jump else s.var
        R = max(R, K["move"] * (s.xt @ s.H @ s.xt))
        k = Px / (R + xPx) if live > 0 else 0 * Px
        left = 1 - k @ s.xt
        if live > 0:
            s.varn = min(s.varn + left, 50)
            s.var = max(s.var + (min(res * left, 12 * s.var) - s.var) * left / s.varn, 1e-10)
            if not jump: s.alpha = min(max(s.alpha * np.exp(K["mu"] * np.clip(wr @ s.rp / (res + s.var + xPx) * 2, -2, 2)), K["amin"]), 1)
        a = 1 if jump else 1 - (1 - s.alpha) ** el
        if jump: s.alpha = max(s.alpha, .5)
        s.rp = r * left * (not jump)
        y = wr @ s.e; s.gvar += (y * y * left - s.gvar) / max(s.varn, 1) * (not jump)
        ut = s.w @ np.where(ok, r + pred, 0)
        Sr = wr @ s.S; s.S += np.outer(r, k); s.ones += wr.sum() * k
        Sr += r2 / 2 * k; s.H += np.outer(Sr, k) + np.outer(k, Sr)
        dvb = a * (r + pred); s.vb += dvb
        s.P -= np.outer(k, Px); s.P = (s.P + s.P.T) / 2
        s.health[0] = res**.5; s.health[1] = xPx / R
        s.xt *= 1 - a
        s.e = np.where(s.missed > 10, 0, s.vb - s.vt); s.g0 = (s.w * s.e) @ s.S; s.mse = s.w @ s.e**2
        # change
        be = K["beta"]; s.mom = be * s.mom + k * y; s.mom2 = be * be * s.mom2 + (k * y)**2
        odd = (s.mom**2 / (s.mom2 + 1e-300)).mean() > 1 + K["thr"] * (2 / s.m)**.5
        h = np.diag(s.H); pd = np.diag(s.P)
        grow = K["drift"] + K["kappa"]**2 * (s.w @ dvb**2) * (1 if jump else K["k2"]) + 0.01 * first
        lam = K["fast"] if odd else K["lam"]
        sc = np.where(pd * s.rating**2 < np.maximum(h * s.rating**2, s.var), lam**-.5, 1)
        if odd: s.cur = max(s.cur, .3)
        s.odd = odd
        # timing
        if live > 0:
            wg = 1 / max(res, s.var, ut * ut / 4); me = K["mem"]
            s.cross = me * s.cross + wg * ut * s.wt; s.power = me * s.power + wg * s.wt**2; s.uu = me * s.uu + wg * ut * ut
            fit = np.maximum(s.cross, 0)**2 / (s.power + 1e-300); best = np.unravel_index(fit.argmax(), fit.shape)
            s.sw = me * s.sw + 1
            if s.sw > 8 and (s.blind or fit[s.h] < .8 * fit[best]) and fit[best] - fit[s.h] > K["margin"] * (1 if s.blind else 3) * (s.uu - fit[best]) / (s.sw - 1) + 1e-9 * s.uu:
                far = 1 - fit[s.h] / fit[best]
                s.h = best; grow += far; s.cur = max(s.cur, far); s.hold = max(s.hold, far * K["hold"])
                s.x = s.bank[best].copy() if not s.blind else np.where(s.anchor != s.anchor, s.x, s.bank[best]); s.xt[:] = 0; s.missed[ok] = 11
        s.wt *= 1 - a
        s.P = s.P * np.outer(sc, sc) + np.diag(min(grow, 1) * h)
        s.health[2] = np.trace(s.P)
        return ok.any()
    def control(s, lo, hi):
        lo2, hi2 = np.clip(s.floor, lo, hi), np.clip(s.ceil, lo, hi)
        c = np.clip(s.c, lo2, hi2); off = c - (s.x - s.xt)
        cost = (s.qc + K["effort"] * s.drop) / s.m / s.rating**2 * (s.rating > 1e-9)
        A = s.H + K["caution"] * s.P
        pd = np.diag(s.P); g = s.g0 + A @ off + cost * c + (s.w @ s.e) * np.minimum((np.sqrt(s.ones**2 + 2.5 * pd) - s.ones) / 2, 2 * pd**.5); s.g = g.copy()
        A = A + np.diag(cost + K["ridge"] * np.diag(A) + 1e-30)
        d = np.zeros(s.m); l, h = lo2 - c, hi2 - c
        for _ in range(3):
            gr = g + A @ d
            free = ~(((d - gr / np.diag(A) * 1e-3 <= l) & (gr > 0)) | ((d - gr / np.diag(A) * 1e-3 >= h) & (gr < 0)))
            M = np.where(np.outer(free, free), A, 0); np.fill_diagonal(M, np.diag(A))
            L, _ = dpotrf(M, lower=1); nd = -dpotrs(L, gr, lower=1)[0]
            T = np.clip(d + (.4 ** np.arange(8))[:, None] * nd, l, h)
            f = ((T @ A / 2 + g) * T).sum(1); b = f < (d @ A / 2 + g) @ d
            if not b.any(): break
            d = T[b.argmax()]
        th = K["blind"] if s.blind else K["theta"]
        th = min(th, 0.01 / np.sqrt(d @ A @ d + 1e-300), (np.minimum(s.move, 2 * s.reach) / (np.abs(d) + 1e-300)).min())
        s.c = c + th * d
        s.pinned = ((d <= l) & (g > 0)) | ((d >= h) & (g < 0)); s.lo2, s.hi2 = lo2, hi2
        s.reach = min(s.reach * (1 + .25 / s.pace / (3 if s.blind else 1)), 1e9)
    def probe(s, z, lo, hi):
        if s.hold > 0: s.hold -= 1 / s.pace**.5
        else: s.cur *= (K["fade"] if not K["tail"] else 1 - K["tail"] * s.cur**.5) ** (1 / s.pace**.5)
        s.due -= 1
        if s.due <= 0:
            s.due = round(s.pace)
            drop = s.drop = max(s.c @ s.H @ s.c - 2 * s.g0 @ s.c, 0)
            b2 = s.cur * K["b0"]**2 + min(K["share"] * (s.mse + s.var), K["dshare"] * drop, K["b0"]**2) + 1e-10
            h, pd = np.diag(s.H), np.diag(s.P)
            frac = np.minimum(K["cap"] + K["big"] * s.cur**.5 + K["ph"] * pd / (h + 1e-300), 1)
            z2 = s.g**2 / (s.gvar / s.var * pd + 1e-300)
            frac = np.where(s.pinned, np.maximum(frac / (1 + (z2 / K["zz"])**2), .003), frac)
            frac = frac * np.where(s.pinned, 2, 1)
            amp = np.maximum(np.minimum(np.minimum(frac * s.rating, s.reach), np.minimum(s.cap, np.minimum(s.move * s.due / 2, s.hi2 - s.lo2))), 1e-12)
            A = s.H + s.P + np.diag(b2 / s.m / amp**2)
            L, _ = dpotrf(A, lower=1); p = dtrtrs(L, z[:-1], lower=1, trans=1)[0] * (b2 / s.m)**.5
            if s.blind: p += z[-1] * amp * min(1, (K["common"] * b2 / (amp @ A @ amp - b2))**.5)
            p = np.clip(p, -amp, amp); p = np.clip(s.c + p, s.lo2, s.hi2) - s.c
            s.p = p * min(1, K["peak"] / (np.abs(s.S @ p).max() + 1e-300))
