"""Local SGD on PyTorch models, against FedAvg and against plain training."""
