"""Local SGD for neural networks: steps of any optimizer, and quantized sums into one model."""
