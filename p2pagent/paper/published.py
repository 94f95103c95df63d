"""The numbers in the paper's three tables."""

# Δ: error and iterations of mass splitting, then of Algorithm 1.
TABLE_I = {
    1e-8: (5.31e-8, 115, 2.85e-8, 105),
    1e-7: (5.13e-7, 106, 2.88e-7, 95),
    1e-6: (5.32e-6, 96, 2.89e-6, 86),
    1e-5: (5.30e-5, 86, 2.86e-5, 80),
    1e-4: (5.31e-4, 75, 2.89e-4, 66),
    1e-3: (5.27e-3, 67, 2.87e-3, 57),
    1e-2: (5.36e-2, 55, 2.91e-2, 48),
    1e-1: (5.18e-1, 49, 2.87e-1, 43),
    1.0: (5.17, 38, 2.89, 29),
}

# Quantizer: error and iterations.
TABLE_II = {
    "symmetric": (3.37e-3, 52),
    "floor": (8.70e-3, 52),
    "ceil": (8.69e-3, 52),
    "sparsifier": (3.79e-3, 50),
}

# Δ: the asymptotic errors of Near-DGD, FTQC-DGD and Algorithm 2.
TABLE_III = {
    1e-10: (3.75e-8, 4.76e-8, 2.13e-8),
    1e-8: (3.00e-7, 7.35e-7, 1.04e-7),
    1e-6: (3.29e-5, 2.84e-5, 7.79e-6),
    1e-4: (3.46e-3, 2.49e-2, 1.12e-3),
    1e-2: (1.88e-1, 2.56e-1, 7.86e-2),
    1.0: (24.02, 20.15, 3.46),
}
