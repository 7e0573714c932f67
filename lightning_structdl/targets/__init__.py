"""What to report: the mean of H(x, θ(x), t), or a smooth function of several such means."""
