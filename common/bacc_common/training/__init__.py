"""The mathematics of coded training: what each worker holds, and how gradients combine."""
