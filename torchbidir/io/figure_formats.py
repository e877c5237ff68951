"""The choices that commands offer for a figure. They need neither PyTorch nor Matplotlib."""

FIGURE_FORMATS = ("png", "pdf", "svg")
SNR_AXES = {"snr": "SNR (dB)", "ebn0": "$E_b/N_0$ (dB)"}
