"""A model under training: its state and its gradients. Needs PyTorch."""
