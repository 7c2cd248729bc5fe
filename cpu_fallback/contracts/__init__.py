"""What all backends share: the data that kernels take, and the protocols that they fulfil."""
