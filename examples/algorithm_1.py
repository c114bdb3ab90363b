"""The paper's Algorithm 1, built from irsctl's kernels."""

import numpy as np

import irsctl
from irsctl.kernels import beam_step, phase_step, surrogate

channel, settings = irsctl.Scenario(M=10, N=16, K=3, model="rician").draw(0), irsctl.Settings()
gain = np.sqrt(settings.power_w / settings.noise_w(channel.K))  # to unit noise and unit power
cascaded = (gain[:, None] * np.vstack([channel.users, channel.eve]))[:, :, None] * channel.G
theta = np.zeros(channel.N)
W = np.linalg.pinv(np.exp(1j * theta) @ cascaded)[:, : channel.K]  # zero forcing
W /= np.linalg.norm(W)
for blocklength in [np.inf] * 100 + [settings.blocklength] * 20:  # long blocks first
    H = np.exp(1j * theta) @ cascaded
    W = beam_step(H, *surrogate(H @ W, blocklength=blocklength))
    theta = phase_step(cascaded, theta, W, *surrogate(H @ W, blocklength=blocklength))
ssr = irsctl.evaluate(channel, None, W=np.sqrt(settings.power_w) * W, reflection=np.exp(1j * theta)).ssr
print(f"{ssr:.2f} bit/s/Hz; method='closed-form' gets {irsctl.solve(channel, method='closed-form').ssr:.2f}")
